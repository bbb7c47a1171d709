#[test]
fn plugin_is_contained_and_its_state_survives() {
    let output = std::process::Command::new(env!("CARGO_BIN_EXE_embed"))
        .output()
        .unwrap();
    assert!(
        output.status.success(),
        "{}",
        String::from_utf8_lossy(&output.stderr)
    );
    let printed = String::from_utf8(output.stdout).unwrap();
    for expected in [
        "buy returned 300",
        "spin was stopped with timeout",
        "hoard was stopped with out_of_memory",
        "leak was stopped with egress_denied",
        "buy returned 700",
        "connections that the plugin made: 0",
    ] {
        assert!(printed.contains(expected), "no {expected:?} in:\n{printed}");
    }
}
