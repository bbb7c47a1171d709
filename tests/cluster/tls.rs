//! Securing the connection to the database, with certificates that are made as PostgreSQL's manual
//! says.
//!
//! Each URL names the host `db.test`, and gives loopback as its address.

use std::os::unix::fs::{MetadataExt, PermissionsExt};

use super::*;

struct Setup {
    database: Database,
    dir: tempfile::TempDir,
}

impl Setup {
    /// Starts a database, and creates the CAs `root` and `stranger`, and `middle`, which `root` has
    /// signed.
    fn new() -> Self {
        let setup = Self {
            database: Database::start(),
            dir: tempfile::tempdir().unwrap(),
        };
        let ca = "-addext basicConstraints=critical,CA:TRUE";
        setup.certify("root", "root", ca);
        setup.certify("stranger", "root", ca);
        setup.certify(
            "middle",
            "middle",
            &format!("{ca} -CA root.crt -CAkey root.key"),
        );
        setup
    }

    fn openssl(&self, arguments: &str) -> String {
        let output = Command::new("openssl")
            .args(arguments.split_whitespace())
            .current_dir(&self.dir)
            .output()
            .unwrap();
        let text = String::from_utf8_lossy(&[output.stdout, output.stderr].concat()).into_owned();
        assert!(output.status.success(), "{text}");
        text
    }

    fn certify(&self, name: &str, common_name: &str, options: &str) {
        self.openssl(&format!(
            "req -config /dev/null -x509 -newkey rsa:2048 -nodes -keyout {name}.key -out \
             {name}.crt -subj /CN={common_name} {options}"
        ));
    }

    fn certify_version_1(&self, name: &str, common_name: &str, issuer: &str) {
        // From OpenSSL 3.2 on, version 1 must be requested with a flag.
        let version = if self.openssl("req -help").contains("-x509v1") {
            "-x509v1"
        } else {
            ""
        };
        self.certify(
            name,
            common_name,
            &format!("{version} -CA {issuer}.crt -CAkey {issuer}.key"),
        );
        assert!(
            self.openssl(&format!("x509 -in {name}.crt -text"))
                .contains("Version: 1")
        );
    }

    /// Restarts the database with a chain of certificates, more settings, and a method of
    /// authentication.
    fn serve(&self, chain: &[&str], settings: &str, method: &str) {
        let read = |name: String| std::fs::read_to_string(self.dir.path().join(name)).unwrap();
        let data = self.database.data();
        for (name, text) in [
            (
                "server.crt",
                chain
                    .iter()
                    .map(|name| read(format!("{name}.crt")))
                    .collect(),
            ),
            ("server.key", read(format!("{}.key", chain[0]))),
            ("clients.crt", read("root.crt".into())),
            (
                "pg_hba.conf",
                format!("hostssl all all 127.0.0.1/32 {method}"),
            ),
            ("postgresql.auto.conf", format!("ssl = on\n{settings}")),
        ] {
            std::fs::write(data.join(name), text).unwrap();
            std::fs::set_permissions(data.join(name), std::fs::Permissions::from_mode(0o600))
                .unwrap();
            std::os::unix::fs::chown(data.join(name), Some(data.metadata().unwrap().uid()), None)
                .unwrap();
        }
        self.database.stop();
        self.database.resume();
    }

    /// In `query`, `@` stands for the folder of the certificates.
    fn url(&self, host: &str, query: &str) -> String {
        let query = query.replace('@', &format!("{}/", self.dir.path().display()));
        format!(
            "{}?hostaddr=127.0.0.1{query}",
            self.database.url.replace("127.0.0.1", host)
        )
    }

    /// Tries to connect with Torpor. A node without a master key exits just after it has connected,
    /// so that error counts as success.
    fn connect(&self, url: &str) -> Result<(), String> {
        let mut command = Server::command(&self.dir.path().join("node"), &[]);
        let stderr = outcome(
            command
                .env("TORPOR_STORE", url)
                .env_remove("TORPOR_MASTER_KEY"),
        )
        .unwrap_err();
        if stderr.contains("set TORPOR_MASTER_KEY") {
            Ok(())
        } else {
            Err(stderr)
        }
    }

    /// Each case is a host, a query, and whether it connects: with Torpor, and with psql too.
    #[track_caller]
    fn check(&self, cases: &[(&str, &str, bool)]) {
        for (host, query, connects) in cases {
            let url = self.url(host, query);
            let mut psql = Command::new(root().join("scripts/postgres"));
            psql.arg("client")
                .arg(self.database.data().parent().unwrap())
                .args(["psql", "-d", &url, "-c", "SELECT"]);
            let own = self.connect(&url);
            let libpq = outcome(&mut psql);
            assert_eq!(own.is_ok(), *connects, "{url}: {own:?}; psql: {libpq:?}");
            assert_eq!(libpq.is_ok(), *connects, "{url}: {own:?}; psql: {libpq:?}");
        }
    }
}

const BY_ROOT: [(&str, &str, bool); 6] = [
    ("db.test", "&sslmode=require", true),
    (
        "db.test",
        "&sslmode=verify-full&sslrootcert=@root.crt",
        true,
    ),
    (
        "other.test",
        "&sslmode=verify-full&sslrootcert=@root.crt",
        false,
    ),
    (
        "other.test",
        "&sslmode=verify-ca&sslrootcert=@root.crt",
        true,
    ),
    (
        "db.test",
        "&sslmode=verify-ca&sslrootcert=@stranger.crt",
        false,
    ),
    (
        "db.test",
        "&sslmode=require&sslrootcert=@stranger.crt",
        false,
    ),
];

#[test]
fn url_without_sslmode_is_verified_unless_the_host_is_local_and_a_refusal_names_sslmode() {
    let setup = Setup::new();
    let refusal = |host, query| setup.connect(&setup.url(host, query)).unwrap_err();
    assert_eq!(setup.connect(&setup.url("localhost", "")), Ok(()));
    assert!(
        refusal("db.test", "").contains("sslmode"),
        "it went on in clear"
    );

    setup.certify(
        "server",
        "x",
        "-CA root.crt -CAkey root.key -addext subjectAltName=DNS:db.test",
    );
    setup.serve(&["server"], "", "trust");
    assert!(
        refusal("db.test", "").contains("sslmode"),
        "it took the server at its word"
    );
    assert!(refusal("other.test", "&sslrootcert=@root.crt").contains("sslmode"));
    assert_eq!(
        setup.connect(&setup.url("db.test", "&sslrootcert=@root.crt")),
        Ok(())
    );
    setup.check(&BY_ROOT);
}

#[test]
fn certificate_of_version_1_is_taken_where_psql_takes_it() {
    let setup = Setup::new();
    setup.certify_version_1("server", "db.test", "root");
    setup.serve(&["server"], "", "trust");
    setup.check(&BY_ROOT);

    setup.certify_version_1("server", "db.test", "middle");
    setup.serve(
        &["server", "middle"],
        "ssl_max_protocol_version = 'TLSv1.2'",
        "trust",
    );
    setup.check(&BY_ROOT);
}

#[test]
fn certificate_that_has_expired_or_whose_issuer_is_no_ca_is_refused() {
    let setup = Setup::new();
    let cases = [
        ("db.test", "&sslmode=require", true),
        ("db.test", "&sslmode=verify-ca&sslrootcert=@root.crt", false),
    ];
    setup.certify_version_1("client", "client", "root");
    setup.certify_version_1("server", "db.test", "client");
    setup.serve(&["server", "client"], "", "trust");
    setup.check(&cases);

    setup.openssl("x509 -in server.crt -x509toreq -key server.key -out server.csr");
    setup.openssl("x509 -req -in server.csr -CA root.crt -CAkey root.key -days -1 -out server.crt");
    setup.serve(&["server"], "", "trust");
    setup.check(&cases);
}

#[test]
fn server_that_is_its_own_ca_and_a_client_with_a_certificate_connect_as_with_psql() {
    let setup = Setup::new();
    setup.certify(
        "server",
        "db.test",
        "-addext basicConstraints=critical,CA:TRUE",
    );
    setup.certify_version_1("client", "torpor", "root");
    setup.certify_version_1("intruder", "torpor", "stranger");
    setup.serve(&["server"], "ssl_ca_file = 'clients.crt'", "cert");
    setup.check(&[
        (
            "db.test",
            "&sslmode=verify-full&sslrootcert=@server.crt&sslcert=@client.crt&sslkey=@client.key",
            true,
        ),
        (
            "other.test",
            "&sslmode=verify-full&sslrootcert=@server.crt&sslcert=@client.crt&sslkey=@client.key",
            false,
        ),
        (
            "db.test",
            "&sslmode=require&sslcert=@intruder.crt&sslkey=@intruder.key",
            false,
        ),
        ("db.test", "&sslmode=require", false),
    ]);
}
