//! Learning on big generated tables: calls, time, memory, and how long the client hears nothing.

use std::sync::mpsc::channel;
use std::time::Instant;

use anyhow::Result;
use postgres::{Client, Config, NoTls};

use crate::print_table;
use crate::scale::peak_bytes;
use crate::session::Session;

/// Made-up words whose frequencies follow Zipf's law, in phrases of five. The phrases under 10,000
/// have three of 200 words of one topic, and the next 10,000 have one of them. An embedding is made of
/// eight pieces, each of which leans some way along one direction.
const PARTS: &str = "
    SELECT setseed(0);
    CREATE TABLE word AS SELECT id, translate(left(md5(id::text), 2 + ln(id)::int / 2 + id % 2), '0123456789', 'ioustnrlmh') AS word
    FROM generate_series(1, 30200) id;
    CREATE TABLE phrase AS SELECT drawn.id, string_agg(word, ' ' ORDER BY random()) AS phrase
    FROM (SELECT id, CASE WHEN id < 10000 AND place <= 3 OR id < 20000 AND place = 1
                          THEN 30001 + floor(200 * random()) ELSE floor(30000 ^ random()) END::int AS drawn
          FROM generate_series(0, 219999) id, generate_series(1, 5) place) drawn JOIN word ON word.id = drawn
    GROUP BY drawn.id;
    CREATE TABLE piece AS SELECT id, array_agg(x::real ORDER BY place) AS piece, sum(x * cos(place)) / 2 AS lean
    FROM (SELECT id, place, random() - 0.5 AS x FROM generate_series(0, 4999) id, generate_series(1, 96) place) drawn GROUP BY id;
    ANALYZE word, phrase, piece";

const EMPTY: &str =
    "DROP TABLE IF EXISTS big; SELECT setseed(0); SET work_mem = '1GB'; SET jit = off";

/// Fills `big` with so many rows.
type Generator = fn(u32) -> String;

const TABLES: [(&str, u32, Generator); 3] = [
    ("Texts of 1 kB", 500_000, |rows| texts(rows, 36)),
    ("Texts of 60 bytes", 5_000_000, |rows| texts(rows, 2)),
    ("Embeddings of 768", 1_000_000, embeddings),
];

/// A twentieth of the texts match, and have a phrase on the topic. As many others have a word of it.
fn texts(rows: u32, phrases: u32) -> String {
    format!(
        "CREATE UNLOGGED TABLE big AS SELECT n AS id, n % 20 = 0 AS label, string_agg(phrase, ' ' ORDER BY place) AS value
         FROM (SELECT n, place, CASE WHEN n % 20 < 2 AND place = 1 + n / 20 % {phrases}
                                       THEN n % 20 * 10000 + floor(10000 * random()) ELSE 20000 + floor(200000 * random()) END::int AS id
               FROM generate_series(1, {rows}) n, generate_series(1, {phrases}) place OFFSET 0) drawn JOIN phrase USING (id)
         GROUP BY n"
    )
}

/// The embeddings that lean furthest match, with some noise. They are about a tenth.
fn embeddings(rows: u32) -> String {
    let each = |text: &str, between| {
        Vec::from_iter((0..8).map(|place| text.replace('#', &place.to_string()))).join(between)
    };
    format!(
        "CREATE UNLOGGED TABLE big (id int, label boolean, value real[]);
         ALTER TABLE big ALTER value SET STORAGE EXTERNAL;
         INSERT INTO big SELECT n, {} + random() > 4.1, {}
         FROM (SELECT n, {} FROM generate_series(1, {rows}) n OFFSET 0) drawn {}",
        each("p#.lean", " + "),
        each("p#.piece", " || "),
        each("floor(5000 * random())::int AS id#", ", "),
        each("JOIN piece p# ON p#.id = id#", " "),
    )
}

pub fn run(session: &mut Session) -> Result<()> {
    let heading = [
        "Features",
        "Rows",
        "Calls",
        "CPU, s",
        "Memory, MB",
        "Written, MB",
        "Read, MB",
        "Longest silence, s",
    ];
    let mut table = vec![heading.map(String::from).to_vec()];
    session.client.batch_execute(PARTS)?;
    for (name, most, generator) in TABLES {
        for rows in [most / 5, most] {
            session.client.batch_execute(&format!(
                "{EMPTY}; {}; RESET work_mem; RESET jit",
                generator(rows)
            ))?;
            session.client.batch_execute("VACUUM ANALYZE big")?;
            table.push([name.to_owned(), rows.to_string()].into_iter().chain(measure()?).collect());
            eprintln!("{}", table[table.len() - 1].join(" "));
        }
    }
    print_table("Learning on large tables", &table);
    Ok(session.client.batch_execute("DROP TABLE big, word, phrase, piece")?)
}

/// The time that the backend has spent running, in its own code and the kernel's.
pub fn cpu_seconds(client: &mut Client) -> Result<f64> {
    let query = "SELECT split_part(pg_read_file('/proc/self/schedstat'), ' ', 1)::float8 / 1e9";
    Ok(client.query_one(query, &[])?.get(0))
}

/// Runs one query in a new backend. A notice is sent only where a cancel would be noticed, so the
/// longest time between two bounds the wait for either.
fn measure() -> Result<[String; 6]> {
    let (sender, notices) = channel();
    let mut client = Config::new()
        .host_path(std::env::var("PGHOST")?)
        .user("postgres")
        .notice_callback(move |_| sender.send(Instant::now()).unwrap_or(()))
        .connect(NoTls)?;
    client.batch_execute(
        "LOAD 'pg_approx'; SET approx.seed = 1; SET approx.progress_interval = '50ms'; SET jit = off;
         SET max_parallel_workers_per_gather = 0",
    )?;
    let (before, spent) = (peak_bytes(&mut client)?, cpu_seconds(&mut client)?);
    let start = Instant::now();
    let plan = client.query(
        "EXPLAIN (ANALYZE, BUFFERS, TIMING OFF)
         SELECT count(id) FROM big WHERE approx.filter(label AND id > 0, 0.9, 0.9, features => value)",
        &[],
    )?;
    let times =
        Vec::from_iter([start].into_iter().chain(notices.try_iter()).chain([Instant::now()]));
    let silence = times.windows(2).map(|two| two[1] - two[0]).max().unwrap_or_default();
    let buffers = plan.iter().find_map(|line| Some(line.get::<_, &str>(0).split_once("temp ")?.1));
    let megabytes = |label: &str| {
        let blocks = buffers.unwrap_or("").split(' ').find_map(|word| word.strip_prefix(label));
        format!("{:.0}", blocks.and_then(|blocks| blocks.parse().ok()).unwrap_or(0.0) / 128.0)
    };
    let calls: i64 = client.query_one("SELECT calls FROM approx.last_run", &[])?.get(0);
    Ok([
        calls.to_string(),
        format!("{:.1}", cpu_seconds(&mut client)? - spent),
        format!("{:.0}", (peak_bytes(&mut client)? - before) / f64::from(1 << 20)),
        megabytes("written="),
        megabytes("read="),
        format!("{:.2}", silence.as_secs_f64()),
    ])
}
