//! Limited-memory BFGS (Nocedal and Wright, Numerical Optimization, algorithm 7.4).

use std::collections::VecDeque;

use darkhole_linalg::dot;

/// The pairs of step and gradient change that approximate the Hessian.
const MEMORY: usize = 10;
/// The line search halves a step at most this many times.
const HALVINGS: usize = 12;

/// Lowers `cost`, which gives its value and gradient, in so many steps from `point`. `curvatures` is roughly the
/// diagonal of its Hessian.
pub fn descend(point: &mut Vec<f64>, curvatures: &[f64], steps: usize, cost: impl Fn(&[f64]) -> (f64, Vec<f64>)) {
    let mut past: VecDeque<(Vec<f64>, Vec<f64>)> = VecDeque::new();
    let (mut value, mut gradient) = cost(point);
    for _ in 0..steps {
        let mut step = gradient.clone();
        let mut shares = Vec::new();
        for (moved, turned) in &past {
            shares.push(dot(moved, &step) / dot(moved, turned));
            add(&mut step, -shares[shares.len() - 1], turned);
        }
        let scale = past.front().map_or(1.0, |(moved, turned)| {
            dot(moved, turned)
                / turned.iter().zip(curvatures).map(|(turn, curvature)| turn * turn / curvature).sum::<f64>()
        });
        step.iter_mut().zip(curvatures).for_each(|(step, curvature)| *step *= scale / curvature);
        for ((moved, turned), share) in past.iter().zip(shares).rev() {
            let more = share - dot(turned, &step) / dot(moved, turned);
            add(&mut step, more, moved);
        }

        let attempt = |halvings: usize| {
            let moved: Vec<f64> = step.iter().map(|step| -step / f64::from(1 << halvings)).collect();
            let mut next = point.clone();
            add(&mut next, 1.0, &moved);
            Some((cost(&next), next, moved)).filter(|((lower, _), ..)| *lower < value)
        };
        let Some(((lower, new_gradient), next, moved)) = (0..HALVINGS).find_map(attempt) else { return };
        let turned: Vec<f64> = new_gradient.iter().zip(&gradient).map(|(new, old)| new - old).collect();
        if dot(&moved, &turned) > 0.0 {
            past.truncate(MEMORY - 1);
            past.push_front((moved, turned));
        }
        (*point, value, gradient) = (next, lower, new_gradient);
    }
}

fn add(target: &mut [f64], factor: f64, other: &[f64]) {
    target.iter_mut().zip(other).for_each(|(sum, term)| *sum += factor * term);
}

#[cfg(test)]
mod tests {
    #[test]
    fn it_finds_the_bottom_of_rosenbrocks_valley() {
        let mut point = vec![-0.5, 0.0];
        super::descend(&mut point, &[200.0, 200.0], 100, |at| {
            let (across, along) = (at[1] - at[0] * at[0], 1.0 - at[0]);
            (100.0 * across * across + along * along, vec![-400.0 * at[0] * across - 2.0 * along, 200.0 * across])
        });
        assert!(point.iter().all(|part| (part - 1.0).abs() < 1e-6), "{point:?}");
    }
}
