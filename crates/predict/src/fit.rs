//! Cost functions that are not linear, fitted where their inputs are likely to lie (section 4).
//!
//! A constant (C1) and a multiple of one count (C2, C3) need no fit, and are plain arithmetic on [`Count`].

use crate::least_squares::solve;
use crate::{Count, Source};

/// The grid has this many steps across three deviations each way.
const STEPS: u32 = 6;

/// The powers of the inputs, and the cost there.
type Point<const N: usize> = ([f64; N], f64);

/// Points around the mean, and no further below it than 0.
fn grid(count: &Count) -> impl Iterator<Item = f64> + Clone {
    let (mean, reach) = (count.mean, (3.0 * count.deviation()).min(count.mean));
    (0..=STEPS).map(move |step| mean + reach * (2.0 * f64::from(step) / f64::from(STEPS) - 1.0))
}

/// The coefficients of the powers, none negative, and then a constant of either sign.
fn polynomial<const N: usize>(points: impl Iterator<Item = Point<N>>) -> ([f64; N], f64) {
    let points: Vec<_> = points.collect();
    let mean =
        |of: &dyn Fn(&Point<N>) -> f64| points.iter().map(of).sum::<f64>() / points.len() as f64;
    let (centre, level): ([f64; N], f64) =
        (std::array::from_fn(|i| mean(&|point| point.0[i])), mean(&|point| point.1));
    let offset = |value: f64, centre: f64| {
        if (value - centre).abs() > 1e-9 * centre { value - centre } else { 0.0 }
    };
    let centred = |(powers, value): &Point<N>| {
        ((0..N).map(|i| offset(powers[i], centre[i])).collect(), value - level)
    };
    let slopes: [f64; N] = solve(&points.iter().map(centred).collect::<Vec<_>>())
        .try_into()
        .expect("one for each power");
    (slopes, level - (0..N).map(|i| slopes[i] * centre[i]).sum::<f64>())
}

/// C4: a quadratic in one count, with the moments of the paper's Lemma 4.
pub fn unary(x: &Count, source: Source, cost: impl Fn(f64) -> f64) -> Count {
    let ([square, line], constant) = polynomial(grid(x).map(|x| ([x * x, x], cost(x))));
    let variance = x.covariance(x);
    let mean = square * (x.mean * x.mean + variance) + line * x.mean + constant;
    Count::linear(mean, &[(line + 2.0 * square * x.mean, x)])
        .with_error(source, 2_f64.sqrt() * square * variance)
}

/// C6, of which C5 is the case with no product.
pub fn binary(x: &Count, y: &Count, source: Source, cost: impl Fn(f64, f64) -> f64) -> Count {
    let cost = &cost;
    let points = grid(x).flat_map(|x| grid(y).map(move |y| ([x * y, x, y], cost(x, y))));
    let ([product, left, right], constant) = polynomial(points);
    let shared = x.covariance(y);
    let mean = product * (x.mean * y.mean + shared) + left * x.mean + right * y.mean + constant;
    Count::linear(mean, &[(left + product * y.mean, x), (right + product * x.mean, y)])
        .with_error(source, product * (x.covariance(x) * y.covariance(y) + shared * shared).sqrt())
}

#[cfg(test)]
mod tests {
    use super::*;

    fn count(mean: f64, source: u32, deviation: f64) -> Count {
        Count::from(mean).with_error(Source::Sample(source), deviation)
    }

    fn is_near(count: Count, mean: f64, variance: f64, tolerance: f64) -> bool {
        (count.mean / mean - 1.0).abs() < tolerance
            && (count.covariance(&count) / variance - 1.0).abs() < tolerance
    }

    #[test]
    fn polynomials_get_their_exact_moments() {
        let (x, y, own) = (count(10.0, 0, 2.0), count(50.0, 1, 5.0), Source::Guess(0));
        assert!(is_near(
            unary(&x, own, |x| 3.0 * x * x + x + 7.0),
            329.0,
            4.0 * (61.0 * 61.0 + 72.0),
            1e-6
        ));
        assert!(is_near(binary(&x, &y, own, |x, y| 2.0 * x + y), 70.0, 41.0, 1e-6));
        assert!(is_near(binary(&x, &y, own, |x, y| x * y), 500.0, 10_000.0 + 2500.0 + 100.0, 1e-6));
    }

    #[test]
    fn a_sort_is_close_and_a_certain_count_is_exact() {
        let (sort, own) = (|rows: f64| rows * rows.ln(), Source::Guess(0));
        assert!(is_near(
            unary(&count(1e6, 0, 1e5), own, sort),
            sort(1e6),
            (1e5 * (1e6_f64.ln() + 1.0)).powi(2),
            0.01
        ));
        let certain = unary(&1e6.into(), own, sort);
        assert!((certain.mean / sort(1e6) - 1.0).abs() < 1e-12 && certain.deviation() == 0.0);
    }

    #[test]
    fn no_coefficient_is_negative() {
        assert_eq!(unary(&count(10.0, 0, 1.0), Source::Guess(0), |x| 100.0 - x).deviation(), 0.0);
    }
}
