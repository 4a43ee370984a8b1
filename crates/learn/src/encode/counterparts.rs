//! Chooses which features of one side of a join to compare with which of the other.

use super::feature::{Feature, Kind};

/// Each comparison is a pass over all the pairs.
const MAX_COMPARISONS: usize = 16;
/// In the order in which they are kept, if there are too many.
const KINDS: [Kind; 5] = [Kind::Vector, Kind::Text, Kind::Time, Kind::Number, Kind::Category];

/// Of more than two sides, takes the two with the most to compare, and texts and vectors first.
pub fn choose(features: &[Feature]) -> Vec<[&Feature; 2]> {
    let mut sides: Vec<usize> = features.iter().filter_map(|feature| feature.side).collect();
    sides.sort_unstable();
    sides.dedup();
    let later = |(place, &a): (usize, &usize)| sides[place + 1..].iter().map(move |&b| [a, b]);
    let of_sides = |sides| KINDS.into_iter().flat_map(move |kind| of_kind(features, sides, kind));
    let choices = sides.iter().enumerate().flat_map(later);
    choices
        .map(|sides| of_sides(sides).take(MAX_COMPARISONS).collect::<Vec<_>>())
        .max_by_key(|pairs| {
            (pairs.iter().filter(|pair| is_rich(pair[0].kind)).count(), pairs.len())
        })
        .unwrap_or_default()
}

fn is_rich(kind: Kind) -> bool {
    matches!(kind, Kind::Text | Kind::Vector)
}

/// Features of one name go together, and the rest in their order. A text or vector that is left over
/// goes with the other side's first, if that side has only one.
fn of_kind(features: &[Feature], sides: [usize; 2], kind: Kind) -> Vec<[&Feature; 2]> {
    let [lefts, rights] = sides.map(|side| -> Vec<&Feature> {
        features.iter().filter(|own| own.side == Some(side) && own.kind == kind).collect()
    });
    let (mut pairs, mut spare_lefts, mut spare_rights) = (Vec::new(), Vec::new(), rights.clone());
    for &left in &lefts {
        match spare_rights.iter().position(|right| right.name == left.name) {
            Some(place) => pairs.push([left, spare_rights.remove(place)]),
            None => spare_lefts.push(left),
        }
    }
    match (&lefts[..], &rights[..]) {
        (&[left], _) if is_rich(kind) => pairs.extend(spare_rights.iter().map(|&own| [left, own])),
        (_, &[right]) if is_rich(kind) => pairs.extend(spare_lefts.iter().map(|&own| [own, right])),
        _ => pairs.extend(spare_lefts.into_iter().zip(spare_rights).map(<[_; 2]>::from)),
    }
    pairs
}
