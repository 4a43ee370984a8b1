//! The samples that one prediction reads. Each scan of the plan gets a lane: one copy of its table's sample.

mod format;
pub mod take;

use std::rc::Rc;

use approx_predict::{Count, Lane, Source, Tuples};
use pgrx::pg_sys::{self, Datum, Node, Oid};

use super::notes::{Note, Notes};
use crate::catalog::samples::{self, Sample};
use crate::pg;
use format::Format;

/// A sample is stale once this share of its table has changed. `approx.samples` says the same.
const STALE_SHARE: f64 = 0.2;

pub type Values = Rc<[Option<Datum>]>;

/// One sampled column of a lane. In an expression it is the parameter with its number.
struct Atom {
    lane: u32,
    origin: Origin,
    /// Read when they are first needed.
    values: Option<Option<Values>>,
}

#[derive(PartialEq)]
enum Origin {
    Column(i16, Oid),
    /// The atoms of several lanes, one after the other.
    Appended(Vec<usize>),
}

struct Reader {
    lane: Lane,
    /// The table and the copy, unless the lane is made of others.
    stored: Option<(Oid, usize)>,
    /// The table through whose rights it is read: itself, or the partitioned one that the query names.
    entrance: Oid,
    /// The rows that its scan gives.
    kept: Option<Tuples>,
}

pub struct Samples {
    found: Vec<Sample>,
    readers: Vec<Reader>,
    atoms: Vec<Atom>,
}

impl Samples {
    pub fn new(tables: &[Oid]) -> Self {
        Self { found: samples::find(tables), readers: Vec::new(), atoms: Vec::new() }
    }

    /// All the rows of a new lane, for a table that the query reaches from `named`.
    pub fn open(&mut self, table: Oid, named: Oid, notes: &mut Notes) -> Option<Tuples> {
        let Some(entrance) = [named, table].into_iter().find(|&table| pg::may_read(table, None))
        else {
            return notes.add(Note::Unreadable(named));
        };
        let Some(sample) = self.found.iter().find(|sample| sample.table == table) else {
            return notes.add(if take::is_eligible(table) {
                Note::Missing(named)
            } else {
                Note::Ineligible(table)
            });
        };
        if sample.is_rewritten || sample.table_rows == 0.0 && sample.changed > 0.0 {
            return notes.add(Note::Outdated(sample.root));
        } else if sample.changed > STALE_SHARE {
            notes.add::<()>(Note::Stale(sample.root));
        }
        let uses = self
            .readers
            .iter()
            .filter(|reader| reader.stored.is_some_and(|own| own.0 == table))
            .count();
        let copy = if sample.fraction == 1.0 { 0 } else { uses };
        let Some(&size) = sample.sizes.get(copy) else {
            return notes.add(Note::TooFewCopies(sample.root));
        };
        let lane =
            Lane { id: self.readers.len() as u32, size: size as usize, fraction: sample.fraction };
        let mut tuples = Tuples::of(lane, (0..size as u32).collect());
        tuples.factor = Count::from(sample.growth)
            .doubted(Source::Sample(lane.id), sample.changed.min(1.0) / 2.0);
        self.readers.push(Reader {
            lane,
            stored: Some((table, copy)),
            entrance,
            kept: Some(tuples.clone()),
        });
        Some(tuples)
    }

    /// The rows that a table has, as its sample counted them.
    pub fn table_rows(&self, lane: u32) -> Option<f64> {
        let (table, _) = self.readers[lane as usize].stored?;
        self.found
            .iter()
            .find(|sample| sample.table == table)
            .map(|sample| sample.table_rows * sample.growth)
    }

    pub fn kept(&self, lane: u32) -> Option<&Tuples> {
        self.readers[lane as usize].kept.as_ref()
    }

    pub fn keep(&mut self, lane: u32, tuples: Option<Tuples>) {
        self.readers[lane as usize].kept = tuples;
    }

    /// What stands for a column in expressions, if the caller may read it.
    pub fn column(&mut self, lane: u32, column: &pg_sys::Var) -> Option<*mut Node> {
        let Reader { stored, entrance, .. } = self.readers[lane as usize];
        // SAFETY: both only read the catalogs, for a column that the plan has.
        let number = (column.varattno > 0).then(|| unsafe {
            Some(pg_sys::get_attnum(
                entrance,
                pg_sys::get_attname(stored?.0, column.varattno, false),
            ))
        })??;
        (number > 0 && pg::may_read(entrance, Some(number))).then(|| {
            self.atom(
                lane,
                Origin::Column(column.varattno, column.vartype),
                (column.vartype, column.vartypmod, column.varcollid),
            )
        })
    }

    fn atom(
        &mut self,
        lane: u32,
        origin: Origin,
        (kind, modifier, collation): (Oid, i32, Oid),
    ) -> *mut Node {
        let known = self.atoms.iter().position(|atom| atom.lane == lane && atom.origin == origin);
        let number = known.unwrap_or_else(|| {
            self.atoms.push(Atom { lane, origin, values: None });
            self.atoms.len() - 1
        });
        let parameter = pg_sys::Param {
            paramkind: pg_sys::ParamKind::PARAM_EXEC,
            paramid: number as i32,
            paramtype: kind,
            paramtypmod: modifier,
            paramcollid: collation,
            ..Default::default()
        };
        pg::make(parameter).cast()
    }

    /// One lane for several of one lane each, if they are sampled alike, as partitions are.
    pub fn append(&mut self, parts: &[&Tuples]) -> Option<Tuples> {
        let only = |part: &&Tuples| part.lanes().next().filter(|_| part.lanes().count() == 1);
        let lanes: Vec<Lane> = parts.iter().map(only).collect::<Option<_>>()?;
        let is_alike = |part: &&Tuples| (part.weight() / parts[0].weight()).ln().abs() < 0.1;
        let lane = Lane {
            id: self.readers.len() as u32,
            size: lanes.iter().map(|lane| lane.size).sum(),
            fraction: lanes.first()?.fraction,
        };
        parts.iter().all(is_alike).then_some(())?;
        let (mut rows, mut offset) = (Vec::new(), 0);
        for (part, own) in parts.iter().zip(lanes) {
            rows.extend(part.rows(own.id)?.iter().map(|row| row + offset));
            offset += own.size as u32;
        }
        let mut tuples = Tuples::of(lane, rows);
        tuples.factor = parts[0].factor.clone();
        self.readers.push(Reader {
            lane,
            stored: None,
            entrance: pg_sys::InvalidOid,
            kept: Some(tuples.clone()),
        });
        Some(tuples)
    }

    /// A column of such a lane, from a plain column of each part.
    ///
    /// # Safety
    ///
    /// The expressions are valid, and in the order of the parts.
    pub unsafe fn append_columns(&mut self, lane: u32, parts: &[*mut Node]) -> Option<*mut Node> {
        // SAFETY: as the caller promises.
        let parameters: Vec<&mut pg_sys::Param> =
            parts.iter().map(|&part| unsafe { pg::cast(part) }).collect::<Option<_>>()?;
        let (first, atoms) =
            (parameters.first()?, parameters.iter().map(|parameter| parameter.paramid as usize));
        Some(self.atom(
            lane,
            Origin::Appended(atoms.collect()),
            (first.paramtype, first.paramtypmod, first.paramcollid),
        ))
    }

    pub fn lane_of(&self, atom: usize) -> u32 {
        self.atoms[atom].lane
    }

    /// An atom's value for each row of its lane. They last as long as the current memory context.
    pub fn values(&mut self, atom: usize, notes: &mut Notes) -> Option<Values> {
        if let Some(values) = &self.atoms[atom].values {
            return values.clone();
        }
        let Reader { lane, stored, entrance, .. } = self.readers[self.atoms[atom].lane as usize];
        let values = match (&self.atoms[atom].origin, stored) {
            (&Origin::Column(column, kind), Some((table, copy))) => {
                // SAFETY: the catalog gives the data only for the type that it was packed as.
                let unpack = |format: Format| unsafe {
                    let data = samples::load_column(
                        pg::Arena::current(),
                        table,
                        column,
                        copy,
                        format.kind,
                    )?;
                    format.unpack(data.datum()?.cast_mut_ptr())
                };
                Format::of(kind)
                    .and_then(unpack)
                    .or_else(|| notes.add(Note::MissingColumn(entrance)))
            }
            (Origin::Appended(parts), _) => {
                let parts: Option<Vec<Values>> =
                    parts.clone().into_iter().map(|part| self.values(part, notes)).collect();
                parts.map(|parts| parts.concat())
            }
            _ => None,
        };
        self.atoms[atom]
            .values
            .insert(values.filter(|values| values.len() == lane.size).map(Values::from))
            .clone()
    }
}
