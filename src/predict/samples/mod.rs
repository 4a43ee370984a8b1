//! The samples that one prediction reads. Each scan of the plan gets a lane: one copy of its table's sample.

mod staleness;
pub mod take;

use approx_predict::{Count, Lane, Source, Tuples};
use pgrx::pg_sys::{self, Oid};

use super::notes::{Note, Notes};
use crate::catalog::samples::{self, Sample};
use crate::pg::{self, Arena, ColumnValues, Node, Packing, Ref};

/// One sampled column of a lane. In an expression it is the parameter with its number.
struct Atom<'a> {
    lane: u32,
    origin: Origin,
    /// Read when they are first needed.
    values: Option<Option<ColumnValues<'a>>>,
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

pub struct Samples<'a> {
    arena: Arena<'a>,
    found: Vec<Sample>,
    readers: Vec<Reader>,
    atoms: Vec<Atom<'a>>,
}

impl<'a> Samples<'a> {
    pub fn new(arena: Arena<'a>, tables: &[Oid]) -> Self {
        Self { arena, found: samples::find(tables), readers: Vec::new(), atoms: Vec::new() }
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
        } else if staleness::is_stale(sample.changed) {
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
    pub fn column(&mut self, lane: u32, column: Ref<pg_sys::Var>) -> Option<Node<'a>> {
        let Reader { stored, entrance, .. } = self.readers[lane as usize];
        let own = (stored.filter(|_| column.varattno > 0)?.0, column.varattno);
        let origin = Origin::Column(column.varattno, column.vartype);
        pg::may_read(entrance, Some(pg::same_column(own, entrance)?))
            .then(|| self.atom(lane, origin, column.node()))
    }

    fn atom(&mut self, lane: u32, origin: Origin, like: Node) -> Node<'a> {
        let known = self.atoms.iter().position(|atom| atom.lane == lane && atom.origin == origin);
        let number = known.unwrap_or_else(|| {
            self.atoms.push(Atom { lane, origin, values: None });
            self.atoms.len() - 1
        });
        self.arena.parameter_like(number, like)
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

    /// A column of such a lane, from a plain column of each part, in their order.
    pub fn append_columns(&mut self, lane: u32, parts: &[Node<'a>]) -> Option<Node<'a>> {
        let atom = |part: &Node| Some(part.cast::<pg_sys::Param>()?.paramid as usize);
        let atoms = parts.iter().map(atom).collect::<Option<_>>()?;
        Some(self.atom(lane, Origin::Appended(atoms), *parts.first()?))
    }

    pub fn lane_of(&self, atom: usize) -> u32 {
        self.atoms[atom].lane
    }

    /// An atom's value for each row of its lane.
    pub fn values(&mut self, atom: usize, notes: &mut Notes) -> Option<ColumnValues<'a>> {
        if let Some(values) = &self.atoms[atom].values {
            return values.clone();
        }
        let Reader { lane, stored, entrance, .. } = self.readers[self.atoms[atom].lane as usize];
        let values = match (&self.atoms[atom].origin, stored) {
            (&Origin::Column(column, kind), Some((table, copy))) => {
                let unpack = |packing: Packing| {
                    let data =
                        samples::load_column(self.arena, table, column, copy, packing.kind())?;
                    let packed = data.get()?;
                    // SAFETY: only `take` stores a column, and the catalog gives it only for the type
                    // that it was packed as.
                    unsafe { packing.unpack(self.arena, packed) }
                };
                Packing::of(kind)
                    .and_then(unpack)
                    .or_else(|| notes.add(Note::MissingColumn(entrance)))
            }
            (Origin::Appended(parts), _) => {
                let parts: Option<Vec<_>> =
                    parts.clone().into_iter().map(|part| self.values(part, notes)).collect();
                parts.and_then(|parts| ColumnValues::concat(&parts))
            }
            _ => None,
        };
        self.atoms[atom].values.insert(values.filter(|values| values.len() == lane.size)).clone()
    }
}
