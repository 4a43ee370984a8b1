//! A database of its own for each test.

use postgres::{Client, Config, NoTls, SimpleQueryMessage};

pub struct Database(Config);

impl Database {
    /// `options` are those of CREATE DATABASE.
    pub fn new(name: &str, options: &str, setup: &str) -> Self {
        let host = std::env::var("PGHOST").expect("run these tests with `make test-server`");
        let mut config = Config::new();
        config.host_path(host).user("postgres");
        let mut admin = config.connect(NoTls).unwrap();
        admin
            .batch_execute(&format!("CREATE DATABASE {name} TEMPLATE template0 {options}"))
            .unwrap();
        config.dbname(name).options("-c approx.seed=1");
        let database = Self(config);
        let counted = "
            CREATE EXTENSION pg_approx;
            CREATE SEQUENCE calls MINVALUE 0;
            SELECT setval('calls', 0);
            CREATE FUNCTION paid(x int) RETURNS boolean LANGUAGE plpgsql AS $$
            BEGIN PERFORM nextval('calls'); RETURN x % 3 = 0; END $$;";
        database.connect().batch_execute(&format!("{counted} {setup}")).unwrap();
        database
    }

    /// A new backend, which has not loaded the library.
    pub fn connect(&self) -> Client {
        self.0.connect(NoTls).unwrap()
    }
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
