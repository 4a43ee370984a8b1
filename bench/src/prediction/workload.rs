//! The paper's three kinds of workload, with constants drawn at random.

use rand::rngs::StdRng;
use rand::seq::IndexedRandom;
use rand::{Rng, SeedableRng};

/// In each, `{name}` is drawn anew.
const SCANS_AND_PAIRS: [&str; 12] = [
    "lineitem WHERE l_shipdate < {day}",
    "lineitem WHERE l_quantity < {size} AND l_extendedprice * (1 - l_discount) > {price}",
    "lineitem WHERE l_comment LIKE '%{word}%'",
    "orders WHERE o_totalprice > {price} * 4 AND o_orderdate > {day}",
    "orders WHERE o_custkey < {price} / 100",
    "part WHERE p_name LIKE '%{colour}%' OR p_size < {size}",
    "orders, lineitem WHERE o_orderkey = l_orderkey AND o_orderdate < {day} AND l_quantity < {size}",
    "customer, orders WHERE c_custkey = o_custkey AND c_acctbal < {price} / 10 AND o_orderdate > {day}",
    "part, lineitem WHERE p_partkey = l_partkey AND p_size < {size} AND l_shipdate > {day}",
    "part, partsupp WHERE p_partkey = ps_partkey AND p_brand = '{brand}' AND ps_availqty < {price} / 10",
    "supplier, lineitem WHERE s_suppkey = l_suppkey AND s_acctbal > {price} / 10 AND l_shipmode = '{mode}'",
    "orders, lineitem WHERE o_orderkey = l_orderkey AND o_orderdate BETWEEN '{month}' AND date '{month}' + {size}",
];
const JOINS: [&str; 10] = [
    "customer, orders, lineitem WHERE c_custkey = o_custkey AND o_orderkey = l_orderkey AND c_mktsegment = '{segment}'
     AND o_orderdate < {day} AND l_shipdate > {day}",
    "customer, orders, lineitem, supplier, nation, region WHERE c_custkey = o_custkey AND o_orderkey = l_orderkey AND l_suppkey = s_suppkey
     AND c_nationkey = s_nationkey AND s_nationkey = n_nationkey AND n_regionkey = r_regionkey AND r_name = '{region}' AND o_orderdate > {day}",
    "supplier, lineitem, orders, customer, nation WHERE s_suppkey = l_suppkey AND l_orderkey = o_orderkey AND o_custkey = c_custkey
     AND s_nationkey = n_nationkey AND n_name = '{nation}' AND c_nationkey < {size} / 2 AND l_shipdate < {day}",
    "part, lineitem, orders, customer WHERE p_partkey = l_partkey AND l_orderkey = o_orderkey AND o_custkey = c_custkey
     AND p_type LIKE '%{metal}' AND p_size < {size} AND o_orderdate > {day}",
    "part, partsupp, lineitem, supplier WHERE p_partkey = ps_partkey AND ps_partkey = l_partkey AND ps_suppkey = l_suppkey
     AND s_suppkey = l_suppkey AND p_name LIKE '%{colour}%'",
    "customer, orders, lineitem, nation WHERE c_custkey = o_custkey AND o_orderkey = l_orderkey AND c_nationkey = n_nationkey
     AND l_returnflag = 'R' AND o_orderdate BETWEEN '{month}' AND date '{month}' + 10 * {size}",
    "part, partsupp, supplier, nation, region WHERE p_partkey = ps_partkey AND ps_suppkey = s_suppkey AND s_nationkey = n_nationkey
     AND n_regionkey = r_regionkey AND r_name = '{region}' AND p_size < {size}",
    "partsupp, supplier, nation WHERE ps_suppkey = s_suppkey AND s_nationkey = n_nationkey AND n_name <> '{nation}' AND ps_supplycost < 20 * {size}",
    "orders, lineitem, part WHERE o_orderkey = l_orderkey AND l_partkey = p_partkey AND l_shipmode IN ('{mode}', '{mode}')
     AND l_commitdate < l_receiptdate AND p_container LIKE '{box}%' AND o_totalprice > {price}",
    "supplier, lineitem, orders WHERE s_suppkey = l_suppkey AND l_orderkey = o_orderkey AND o_orderstatus = 'F'
     AND l_receiptdate > l_commitdate AND s_nationkey < {size} / 2",
];
/// The parameters of each TPC-H query.
const PARAMETERS: [&str; 22] = [
    "{delay}",
    "{size}|{metal}|{region}",
    "{segment}|{month}",
    "{month}",
    "{region}|{year}",
    "{year}|0.0{digit}|{size}",
    "{nation}|{nation}",
    "{nation}|{region}|{grade} {finish} {metal}",
    "{colour}",
    "{month}",
    "{nation}|0.0001",
    "{mode}|{mode}|{year}",
    "{word}|{thing}",
    "{month}",
    "{month}",
    "{brand}|{grade} {finish}|{size}|{size}|{size}|{size}|{size}|{size}|{size}|{size}",
    "{brand}|{box} BAG",
    "31{digit}",
    "{brand}|{brand}|{brand}|{digit}|1{digit}|2{digit}",
    "{colour}|{year}|{nation}",
    "{nation}",
    "1{digit}|1{digit}|1{digit}|2{digit}|2{digit}|2{digit}|30",
];
const WORDS: [(&str, &str); 11] = [
    ("word", "special,pending,unusual,express"),
    ("thing", "packages,requests,accounts,deposits"),
    ("colour", "green,almond,forest,khaki,navy,plum,tan"),
    ("mode", "AIR,RAIL,SHIP,TRUCK,MAIL,FOB"),
    ("segment", "AUTOMOBILE,BUILDING,FURNITURE,MACHINERY,HOUSEHOLD"),
    ("region", "AFRICA,AMERICA,ASIA,EUROPE,MIDDLE EAST"),
    ("nation", "ALGERIA,BRAZIL,CANADA,FRANCE,GERMANY,INDIA,JAPAN,KENYA,PERU,VIETNAM"),
    ("metal", "TIN,NICKEL,BRASS,STEEL,COPPER"),
    ("grade", "STANDARD,SMALL,MEDIUM,LARGE,ECONOMY,PROMO"),
    ("finish", "ANODIZED,BURNISHED,PLATED,POLISHED,BRUSHED"),
    ("box", "SM,LG,MED,JUMBO,WRAP"),
];

/// Each query's kind of workload, its shape's number within that, and its text.
pub fn queries(seed: u64, variants: usize) -> Vec<(&'static str, usize, String)> {
    let (rng, mut all) = (&mut StdRng::seed_from_u64(seed), Vec::new());
    for _ in 0..variants {
        for (kind, shapes) in
            [("scans and two-way joins", &SCANS_AND_PAIRS[..]), ("multi-way joins", &JOINS)]
        {
            all.extend((1..).zip(shapes).map(|(number, shape)| {
                (kind, number, fill(&format!("SELECT count(*) FROM {shape}"), rng))
            }));
        }
        all.extend((1..=PARAMETERS.len()).map(|number| ("TPC-H", number, tpch(number, rng))));
    }
    all
}

fn fill(pattern: &str, rng: &mut StdRng) -> String {
    let month = format!("199{}-{:02}-01", rng.random_range(3..8), rng.random_range(1..=12));
    let mut draw = |name: &str| match name {
        "month" => month.clone(),
        "year" => format!("199{}-01-01", rng.random_range(3..8)),
        "day" => format!("date '1992-01-01' + {}", rng.random_range(1..2500)),
        "size" => rng.random_range(1..=50).to_string(),
        "digit" => rng.random_range(2..10).to_string(),
        "delay" => rng.random_range(60..=120).to_string(),
        "price" => rng.random_range(1000..100_000).to_string(),
        "brand" => format!("Brand#{}{}", rng.random_range(1..6), rng.random_range(1..6)),
        _ => {
            let words: Vec<&str> = WORDS
                .iter()
                .filter(|list| list.0 == name)
                .flat_map(|list| list.1.split(','))
                .collect();
            words.choose(rng).expect("every name has words").to_string()
        }
    };
    pattern
        .split(['{', '}'])
        .enumerate()
        .map(|(index, piece)| if index % 2 == 1 { draw(piece) } else { piece.to_owned() })
        .collect()
}

/// One of the generator's own templates, as one statement of PostgreSQL's.
fn tpch(number: usize, rng: &mut StdRng) -> String {
    let mut text =
        tpchgen::q_and_a::queries::query(number as i32).expect("there are 22").to_owned();
    let values = fill(PARAMETERS[number - 1], rng);
    for (index, value) in values.split('|').enumerate().collect::<Vec<_>>().into_iter().rev() {
        text = text.replace(&format!(":{}", index + 1), value);
    }
    let statements: Vec<&str> = text.split(';').collect();
    let query = match statements[0]
        .trim()
        .strip_prefix("create view")
        .and_then(|view| view.split_once(" as"))
    {
        Some((name, view)) => format!("WITH {name} AS ({view}) {}", statements[1]),
        None => statements[0].to_owned(),
    };
    let limit = match number {
        2 | 18 | 21 => " LIMIT 100",
        3 | 10 => " LIMIT 20",
        _ => "",
    };
    query.replace("revenue:s", "revenue").replace("day (3)", "day") + limit
}
