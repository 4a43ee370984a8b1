//! Pattern search on a lattice.

/// A step must lower the cost by this much, and by this share of it.
const LEAST_GAIN: f64 = 0.05;
const LEAST_SHARE: f64 = 2e-4;

/// Steps along each of `moves`, either way, for as long as that lowers the cost. Gives the value at
/// the last point. `evaluate` gives a point's cost and value, or None outside the lattice.
pub fn descend<const N: usize, T>(
    mut point: [i32; N],
    moves: &[[i32; N]],
    mut evaluate: impl FnMut([i32; N]) -> Option<(f64, T)>,
) -> T {
    let mut best = evaluate(point).expect("a start on the lattice");
    let mut settled = 0;
    for step in moves.iter().cycle() {
        let start = point;
        for sign in [1, -1] {
            while let next = std::array::from_fn(|axis| point[axis] + sign * step[axis])
                && let Some(found) = evaluate(next)
                && found.0 < best.0 - LEAST_GAIN - LEAST_SHARE * best.0.abs()
            {
                (point, best) = (next, found);
            }
            if point != start {
                settled = 0;
                break;
            }
        }
        settled += 1;
        if settled == moves.len() {
            break;
        }
    }
    best.1
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn follows_a_diagonal_valley_to_the_edge_of_the_lattice() {
        let evaluate = |[x, y]: [i32; 2]| {
            (x <= 7).then(|| (f64::from(50 * (x - y).pow(2) + (x + y - 40).pow(2)), [x, y]))
        };
        assert_eq!(descend([0, 3], &[[1, 0], [0, 1], [1, 1]], evaluate), [7, 8]);
    }
}
