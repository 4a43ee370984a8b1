//! One call of `approx.estimate`, from its query to its last row.

use std::collections::HashSet;
use std::time::{Duration, Instant};

use approx_estimate::{
    Aggregate, Interval, Kind, Method, Reason, Request, Run, Source, Status, Subquery,
};
use pgrx::PgLogLevel;
use pgrx::pg_sys::{self, Oid};
use serde_json::json;

use super::arguments::{Arguments, METHODS};
use super::groups::Groups;
use super::queries::{self, Rows};
use super::reader::Reader;
use super::report::Report;
use super::shape::Shape;
use super::table::Table;
use super::{extremes, messages};
use crate::pg::{self, Arena, HeldRelations};
use crate::settings;

/// The smallest row takes this much of a page, with its pointer.
const LEAST_ROW_BYTES: u64 = 28;

pub struct Session<'a> {
    run: Run,
    reader: Reader<'a>,
    report: Report<'a>,
    names: Vec<String>,
    /// Open between fetches, so that the cursor's own transaction cannot alter them.
    relations: HeldRelations<'a>,
    is_progressive: bool,
    lacks_subquery: bool,
    seed: i64,
    steps: u32,
    status: Status,
    last_notice: Duration,
}

impl<'a> Session<'a> {
    pub fn new(arguments: Arguments, arena: Arena<'a>, started: Instant) -> Self {
        let query = arena.analyse(arguments.query).unwrap_or_else(|| {
            messages::refused("anything but one SELECT", "Give one query.").raise()
        });
        let (text, seed) = (arena.source_text(arguments.query), settings::draw_seed());
        let shape = Shape::new(query);
        let rows = Rows::new(&shape);
        let exact = queries::exact(&shape).plan(text, true);
        exact.check_rights();
        let entries = exact.rtable().into_iter();
        let used: HashSet<Oid> =
            entries.map(|entry| entry.relid).filter(|&oid| oid != pg_sys::InvalidOid).collect();
        // A partition that the planner has pruned adds nothing to the answer.
        let table = Table::new(rows.origin.entry, |part| used.contains(&part))
            .unwrap_or_else(|| messages::no_table().raise());
        let inner = if arguments.method == Method::Indexed { None } else { rows.inner() };
        let aggregate = |own: &super::shape::Aggregate<'a>| Aggregate {
            kind: own.kind,
            extremes: own
                .argument
                .filter(|_| own.kind != Kind::Count)
                .and_then(|value| extremes::of(shape.query, value)),
        };
        let memory = pg::Resources::now().work_memory as usize;
        let run = Run::new(Request {
            max_error: arguments.max_error,
            confidence: arguments.confidence,
            time_limit: arguments.time_limit,
            method: arguments.method,
            is_progressive: arguments.is_progressive,
            seed: seed as u64,
            memory: memory / 2,
            aggregates: shape.aggregates.iter().map(aggregate).collect(),
            is_grouped: !shape.keys.is_empty(),
            pages: table.pages,
            rows_per_page: table.rows / table.pages.max(1) as f64,
            most_rows_per_page: rows
                .origin
                .is_alone
                .then_some(u64::from(pg_sys::BLCKSZ) / LEAST_ROW_BYTES),
            subquery: inner.as_ref().map(|inner| Subquery {
                is_negated: inner.is_negated,
                pages: inner.table.pages,
                is_harmless: shape.is_harmless(),
            }),
        });
        let held = used.into_iter().filter(|_| arguments.is_progressive);
        let mut session = Self {
            run,
            lacks_subquery: arguments.method == Method::Combined && inner.is_none(),
            reader: Reader::new(
                text,
                exact,
                (rows, table),
                inner,
                Groups::new(&shape, memory / 2),
                started,
            ),
            report: Report::new(arena, (memory / 1024 / 4) as i32),
            names: shape.aggregates.into_iter().map(|aggregate| aggregate.name).collect(),
            relations: HeldRelations::open(arena, held),
            is_progressive: arguments.is_progressive,
            seed,
            steps: 0,
            status: Status::Running,
            last_notice: Duration::ZERO,
        };
        session.reader.clock.0 = session.reader.elapsed();
        session
    }

    /// Works until there is a row to give. The time between calls is the client's, and does not count.
    pub fn next(&mut self, called: Instant) -> Option<String> {
        self.reader.clock.1 = called;
        loop {
            let row = self.report.next();
            if row.is_some() || self.status != Status::Running {
                self.reader.clock.0 = self.reader.elapsed();
                return row;
            }
            self.step();
        }
    }

    fn step(&mut self) {
        self.status = self.run.step(&mut self.reader);
        self.steps += 1;
        self.notify();
        let method = METHODS
            .iter()
            .find(|method| method.1 == self.run.method())
            .map_or("", |method| method.0);
        let (status, method, fraction) = match self.status {
            Status::Exact(_) => ("exact", "exact", 1.0),
            Status::Running => ("running", method, self.run.fraction()),
            Status::ErrorMet => ("error met", method, self.run.fraction()),
            Status::OutOfTime => ("time limit", method, self.run.fraction()),
        };
        match self.status {
            Status::Exact(reason) => self.report_exact(reason),
            Status::Running if !self.is_progressive => return,
            _ => self.report_estimates(),
        }
        self.report.step = json!({
            "exact": matches!(self.status, Status::Exact(_)),
            "elapsed_ms": self.reader.elapsed().as_secs_f64() * 1e3,
            "step": self.steps,
            "estimator": method,
            "status": status,
            "fraction": fraction,
            "seed": self.seed,
        });
    }

    fn notify(&mut self) {
        let elapsed = self.reader.elapsed();
        let interval = settings::progress_interval();
        let notice = match self.status {
            Status::Running
                if interval.is_some_and(|interval| elapsed - self.last_notice >= interval) =>
            {
                messages::progress(self.run.fraction(), self.run.error(), elapsed)
            }
            Status::Exact(reason) if interval.is_some_and(|interval| elapsed >= interval) => {
                messages::going_exact(reason)
            }
            Status::OutOfTime if self.run.lines().is_empty() => messages::no_group_seen(),
            _ => return,
        };
        self.last_notice = elapsed;
        if pg::client_has_rights() {
            notice.emit(PgLogLevel::NOTICE);
        }
    }

    fn report_estimates(&mut self) {
        let (groups, mut lines) = (&self.reader.groups, self.run.lines().to_vec());
        let places = groups.places();
        lines.sort_by_key(|line| places[line.group]);
        for line in lines {
            let notes = [
                (line.is_unseen, messages::NOTHING_SEEN),
                (groups.width() > 0, messages::MISSING_GROUPS),
                (self.lacks_subquery, messages::NOT_COMBINED),
            ];
            let note =
                Vec::from_iter(notes.iter().filter(|note| note.0).map(|note| note.1)).join(" ");
            self.report.add(
                &self.names[line.aggregate],
                groups.text(line.group),
                line.interval,
                line.rows,
                &note,
            );
        }
    }

    fn report_exact(&mut self, reason: Reason) {
        let (first, reader) = (self.reader.groups.width(), &self.reader);
        // The columns are those that `queries::exact` lists.
        pg::with_scratch(|_| {
            reader.exact.for_each_row(reader.text, |row| {
                let key: Option<String> = row.value(first).get();
                let rows = row.value(first + 1).get::<i64>().map_or(0, |rows| rows as u64);
                for (place, name) in (first + 2..).zip(&self.names) {
                    let estimate = row.value(place).get::<f64>();
                    let interval = Interval {
                        estimate,
                        lower: estimate.unwrap_or(0.0),
                        upper: estimate.unwrap_or(0.0),
                    };
                    self.report.add(
                        name,
                        key.as_deref(),
                        interval,
                        rows,
                        messages::why_exact(reason),
                    );
                }
                true
            });
        });
    }

    /// After an error this is not called, and the resource owner does the same.
    pub fn close(self) {
        self.relations.close();
        self.report.close();
    }
}
