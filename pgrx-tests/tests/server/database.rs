//! A database of its own for each test.

use std::process::Command;
use std::sync::mpsc::{Receiver, channel};

use postgres::{Client, Config, NoTls, SimpleQueryMessage};

/// The ports of the servers that `scripts/with-cluster.sh --peers` starts.
pub const MAIN: u16 = 5432;
pub const PEERS: [u16; 2] = [5433, 5434];
pub const STANDBY: u16 = 5435;
pub const KILLED: u16 = 5436;

/// A crash ends every connection to that server, so its tests take turns.
pub static KILLING: std::sync::Mutex<()> = std::sync::Mutex::new(());

pub struct Database(Config);

impl Database {
    /// `options` are those of CREATE DATABASE.
    pub fn new(name: &str, options: &str, setup: &str) -> Self {
        Self::on(MAIN, name, options, &format!("CREATE EXTENSION pg_approx; {setup}"))
    }

    /// One that does not have the extension, unless `setup` creates it.
    pub fn on(port: u16, name: &str, options: &str, setup: &str) -> Self {
        let host = std::env::var("PGHOST").expect("run these tests with `make test-server`");
        let mut config = Config::new();
        config.host_path(host).port(port).user("postgres");
        let mut admin = config.connect(NoTls).unwrap();
        admin
            .batch_execute(&format!("CREATE DATABASE {name} TEMPLATE template0 {options}"))
            .unwrap();
        config.dbname(name).options("-c approx.seed=1");
        let database = Self(config);
        let counted = "
            CREATE SEQUENCE calls MINVALUE 0;
            SELECT setval('calls', 0);
            CREATE FUNCTION paid(x int) RETURNS boolean LANGUAGE plpgsql AS $$
            BEGIN PERFORM nextval('public.calls'); RETURN x % 3 = 0; END $$;";
        database.connect().batch_execute(&format!("{counted} {setup}")).unwrap();
        database
    }

    /// A new backend, which has not loaded the library.
    pub fn connect(&self) -> Client {
        self.try_connect().unwrap()
    }

    pub fn try_connect(&self) -> Result<Client, postgres::Error> {
        self.0.connect(NoTls)
    }

    /// A new backend, and the notices and warnings that it sends.
    pub fn listen(&self) -> (Client, Receiver<String>) {
        let (sender, notices) = channel();
        let mut config = self.0.clone();
        config
            .notice_callback(move |notice| sender.send(notice.message().to_owned()).unwrap_or(()));
        (config.connect(NoTls).unwrap(), notices)
    }

    /// Another database of the same server, which exists.
    pub fn named(&self, name: &str) -> Self {
        let mut config = self.0.clone();
        config.dbname(name);
        Self(config)
    }

    /// The same database on another server, or as another role.
    pub fn reached(&self, port: u16, role: &str) -> Self {
        let mut config = Config::new();
        config.host_path(std::env::var("PGHOST").unwrap()).port(port).user(role);
        config.dbname(self.0.get_dbname().unwrap());
        Self(config)
    }
}

/// What a script prints, run from the repository's root. It must succeed. In it, `sql` is psql that stops at an error.
pub fn shell(script: &str) -> String {
    let script = format!(
        "set -eo pipefail; sql() {{ psql --no-psqlrc --quiet --set=ON_ERROR_STOP=1 \"$@\"; }}; {script}"
    );
    let output = Command::new("bash")
        .current_dir(concat!(env!("CARGO_MANIFEST_DIR"), "/.."))
        .args(["-c", &script])
        .output()
        .unwrap();
    let [printed, errors] =
        [output.stdout, output.stderr].map(|bytes| String::from_utf8(bytes).unwrap());
    let last = Vec::from_iter(printed.lines().rev().take(9));
    assert!(output.status.success(), "{script}\n{errors}{last:#?}");
    printed
}

/// The rows of all the statements, as sorted text.
pub fn rows(client: &mut Client, sql: &str) -> Vec<String> {
    let messages = client.simple_query(sql).unwrap_or_else(|error| panic!("{sql}: {error:?}"));
    let text = |message: &SimpleQueryMessage| match message {
        SimpleQueryMessage::Row(row) => {
            Some((0..row.len()).map(|i| row.get(i).unwrap_or("NULL")).collect::<Vec<_>>().join("|"))
        }
        _ => None,
    };
    let mut rows: Vec<String> = messages.iter().filter_map(text).collect();
    rows.sort();
    rows
}

pub fn number(client: &mut Client, sql: &str) -> i64 {
    rows(client, sql)[0].parse().unwrap()
}

pub fn calls(client: &mut Client) -> i64 {
    number(client, "SELECT last_value FROM calls")
}
