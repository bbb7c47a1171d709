//! The WIT, the flags and the routes may only grow.

use super::*;

/// Each function, type, import and export of the WIT, prefixed with its interface or world.
fn wit() -> Vec<String> {
    let source = std::fs::read_to_string(root().join("wit/torpor.wit")).unwrap();
    let lines = source
        .lines()
        .filter(|line| !line.is_empty() && !line.trim().starts_with("//") && *line != "}");
    let mut items = Vec::new();
    let mut parent = "";
    let mut item = String::new();
    for line in lines {
        if let Some(head) = line
            .strip_suffix(" {")
            .filter(|head| !head.starts_with(' '))
        {
            parent = head;
        } else if !line.trim().starts_with("use ") {
            item += line.trim();
            if item.ends_with([';', '}']) {
                items.push(format!("{parent}: {}", std::mem::take(&mut item)));
            }
        }
    }
    items
}

/// A command and each of its flags, followed by the same for its subcommands.
fn commands(path: &[&str]) -> Vec<String> {
    let help = outcome(torpor(path).arg("-h")).unwrap();
    let name = [&["torpor"], path].concat().join(" ");
    let listed = help
        .lines()
        .skip_while(|line| *line != "Commands:")
        .take_while(|line| !line.is_empty());
    let listed = listed.filter_map(|line| line.strip_prefix("  ")?.split(' ').next());
    let flags = help
        .lines()
        .filter(|line| line.starts_with("  -") || line.starts_with("      --"));
    let flags = flags.flat_map(|line| {
        line.split_whitespace()
            .take_while(|word| word.starts_with('-'))
    });
    let mut items: Vec<_> = flags
        .map(|flag| format!("{name} {}", flag.trim_end_matches(',')))
        .collect();
    items.retain(|item| !item.ends_with(" -h") && !item.ends_with(" --help"));
    items.extend(
        listed
            .filter(|name| !["", "help"].contains(name))
            .flat_map(|below| commands(&[path, &[below]].concat())),
    );
    [vec![name], items].concat()
}

fn names() -> Vec<String> {
    [wit(), commands(&[])].concat()
}

/// Removes summaries and descriptions, which a release may change.
fn remove_prose(value: &mut Value) {
    match value {
        Value::Object(members) => {
            members.retain(|name, value| {
                !(["summary", "description"].contains(&&**name) && value.is_string())
            });
            for member in members.values_mut() {
                remove_prose(member);
            }
        }
        Value::Array(items) => {
            for item in items {
                remove_prose(item);
            }
        }
        _ => {}
    }
}

async fn description(client: &Client) -> Value {
    let request = client
        .http
        .get(format!("{}/openapi.json", client.url))
        .bearer_auth(TOKEN);
    let mut description = Client::answer(request).await.unwrap().1;
    description.as_object_mut().unwrap().remove("info").unwrap();
    remove_prose(&mut description);
    description
}

/// The required parameters and body members of an operation.
fn demands(description: &Value, operation: &Value) -> Value {
    let body = &operation["requestBody"]["content"]["application/json"]["schema"];
    let body = body["$ref"]
        .as_str()
        .and_then(|path| description.pointer(&path[1..]))
        .unwrap_or(body);
    let parameters = operation["parameters"].as_array().into_iter().flatten();
    let parameters = parameters
        .filter(|parameter| parameter["required"] == true)
        .map(|parameter| &parameter["name"]);
    parameters
        .chain(body["required"].as_array().into_iter().flatten())
        .cloned()
        .collect()
}

pub async fn record(release: &Path, client: &Client) {
    std::fs::write(release.join("names.txt"), names().join("\n") + "\n").unwrap();
    std::fs::write(
        release.join("openapi.json"),
        description(client).await.to_string() + "\n",
    )
    .unwrap();
}

#[test]
fn the_wit_the_commands_and_the_flags_of_each_release_are_still_there() {
    let now = names();
    for release in releases() {
        let then = std::fs::read_to_string(release.join("names.txt")).unwrap();
        let samples = [
            "torpor serve --listen",
            "interface types: record failure {code",
        ];
        assert!(samples.iter().all(|sample| then.contains(sample)));
        let gone: Vec<_> = then
            .lines()
            .filter(|name| !now.iter().any(|kept| kept == name))
            .collect();
        assert!(gone.is_empty(), "these have gone or changed: {gone:#?}");
    }
}

#[tokio::test]
async fn the_routes_of_each_release_give_no_less_and_demand_no_more() {
    let runtime = TestRuntime::start_with(builder()).await.unwrap();
    let now = description(&Client::of(&runtime).await).await;
    let operations = now["paths"]
        .as_object()
        .unwrap()
        .values()
        .flat_map(|path| path.as_object().unwrap().values());
    let mut ids = std::collections::HashSet::new();
    for operation in operations {
        let id = &operation["operationId"];
        assert!(ids.insert(id), "{id} twice");
    }
    for then in releases()
        .iter()
        .map(|release| read_json(release.join("openapi.json")))
    {
        assert_eq!(first_missing(&then, &now), None);
        for (path, operations) in then["paths"].as_object().unwrap() {
            for (method, operation) in operations.as_object().unwrap() {
                let before = demands(&then, operation);
                let after = demands(&now, &now["paths"][path][method]);
                assert_eq!(
                    first_missing(&after, &before),
                    None,
                    "{method} {path} demands {after}"
                );
            }
        }
    }
}
