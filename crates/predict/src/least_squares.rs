//! Least squares with no negative coefficient, by Lawson and Hanson's active sets.

/// The coefficients that best give each row's target from its values.
pub fn solve(rows: &[(Vec<f64>, f64)]) -> Vec<f64> {
    let count = rows.first().map_or(0, |row| row.0.len());
    let dot = |a: usize, b: usize| rows.iter().map(|row| row.0[a] * row.0[b]).sum::<f64>();
    let norms: Vec<f64> = (0..count).map(|a| dot(a, a).sqrt().max(f64::MIN_POSITIVE)).collect();
    let gram: Vec<Vec<f64>> =
        (0..count).map(|a| (0..count).map(|b| dot(a, b) / norms[a] / norms[b]).collect()).collect();
    let pull: Vec<f64> = (0..count)
        .map(|a| rows.iter().map(|row| row.0[a] * row.1).sum::<f64>() / norms[a])
        .collect();
    let tolerance = 1e-10 * pull.iter().fold(0.0, |most, value| value.abs().max(most));

    let (mut best, mut free) = (vec![0.0; count], Vec::new());
    for _ in 0..3 * count {
        let gain = |&a: &usize| pull[a] - (0..count).map(|b| gram[a][b] * best[b]).sum::<f64>();
        let held = (0..count).filter(|a| !free.contains(a) && gain(a) > tolerance);
        let Some(next) = held.max_by(|a, b| gain(a).total_cmp(&gain(b))) else { break };
        free.push(next);
        // Go towards the unconstrained optimum, and hold each coefficient that reaches 0 on the way.
        while !free.is_empty() {
            let goal = unconstrained(&gram, &pull, &free);
            let room = |(&a, &goal): (&usize, &f64)| {
                (goal <= 0.0).then(|| (best[a] / (best[a] - goal).max(f64::MIN_POSITIVE), a))
            };
            let blocked =
                free.iter().zip(&goal).filter_map(room).min_by(|a, b| a.0.total_cmp(&b.0));
            let step = blocked.map_or(1.0, |blocked| blocked.0);
            free.iter().zip(goal).for_each(|(&a, goal)| best[a] += step * (goal - best[a]));
            let Some((_, stopped)) = blocked else { break };
            best[stopped] = 0.0;
            free.retain(|&a| a != stopped);
        }
    }
    best.iter().zip(norms).map(|(value, norm)| (value / norm).max(0.0)).collect()
}

/// Solves the normal equations of some coefficients, by Gauss-Jordan elimination.
fn unconstrained(gram: &[Vec<f64>], pull: &[f64], free: &[usize]) -> Vec<f64> {
    let row = |&a: &usize| {
        free.iter().map(|&b| gram[a][b] + f64::from(a == b) * 1e-12).chain([pull[a]]).collect()
    };
    let mut system: Vec<Vec<f64>> = free.iter().map(row).collect();
    for index in 0..free.len() {
        let pivot = system[index].clone();
        for (_, row) in system.iter_mut().enumerate().filter(|row| row.0 != index) {
            let ratio = row[index] / pivot[index];
            row.iter_mut().zip(&pivot).for_each(|(value, pivot)| *value -= ratio * pivot);
        }
    }
    system.iter().enumerate().map(|(index, row)| row[free.len()] / row[index]).collect()
}

#[cfg(test)]
mod tests {
    #[test]
    fn fits_exactly_or_holds_a_coefficient_at_zero() {
        let fit = |truth: fn(f64) -> f64| {
            super::solve(&[0.0, 1.0, 2.0, 3.0].map(|x| (vec![x * 1e6, 1.0], truth(x))))
        };
        let (rising, falling) = (fit(|x| 2.0 * x + 5.0), fit(|x| 9.0 - 2.0 * x));
        assert!((rising[0] - 2e-6).abs() < 1e-14 && (rising[1] - 5.0).abs() < 1e-8);
        assert!(falling[0] == 0.0 && (falling[1] - 6.0).abs() < 1e-8);
    }
}
