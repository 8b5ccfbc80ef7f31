//! The statistics: a median with its spread, and ratios of those.

use std::fmt;
use std::ops::Div;

/// A measured value, and what it was in each round. With no rounds the value is NaN.
#[derive(Clone, Debug)]
pub struct Figure {
    pub value: f64,
    rounds: Vec<f64>,
}

impl Figure {
    pub fn median(rounds: Vec<f64>) -> Self {
        let mut sorted = rounds.clone();
        sorted.sort_by(f64::total_cmp);
        let value = match sorted.len() {
            0 => f64::NAN,
            len => sorted[(len - 1) / 2].midpoint(sorted[len / 2]),
        };
        Self { value, rounds }
    }

    pub fn is_known(&self) -> bool {
        self.value.is_finite()
    }

    /// The lowest and the highest round.
    pub fn spread(&self) -> (f64, f64) {
        let widen = |(low, high): (f64, f64), &round: &f64| (low.min(round), high.max(round));
        self.rounds.iter().fold((self.value, self.value), widen)
    }

    /// The spread as it is printed, unless that would add nothing to the value.
    pub fn range(&self) -> Option<[String; 2]> {
        let [low, high] = <[f64; 2]>::from(self.spread()).map(number);
        (low != high && self.is_known()).then_some([low, high])
    }
}

/// The ratio of the medians. Its spread is that of the ratios within each round.
impl Div for Figure {
    type Output = Self;

    fn div(self, other: Self) -> Self {
        let pairs = self.rounds.iter().zip(&other.rounds);
        Self {
            value: self.value / other.value,
            rounds: pairs.map(|(above, below)| above / below).collect(),
        }
    }
}

impl Div<f64> for Figure {
    type Output = Self;

    fn div(self, divisor: f64) -> Self {
        Self::median(self.rounds.iter().map(|round| round / divisor).collect())
    }
}

impl fmt::Display for Figure {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let value = number(self.value);
        match self.range() {
            Some([low, high]) => write!(f, "{value} ({low}–{high})"),
            None => f.write_str(&value),
        }
    }
}

/// About three significant digits.
pub fn number(value: f64) -> String {
    let decimals = match value.abs() {
        size if !size.is_finite() => return "–".to_owned(),
        size if size >= 100.0 || size.fract() == 0.0 => 0,
        10.0.. => 1,
        0.1.. => 2,
        _ => 3,
    };
    format!("{value:.decimals$}")
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_median_ignores_an_outlier_and_the_spread_shows_it() {
        let figure = Figure::median(vec![3.0, 900.0, 1.5, 2.0, 4.0]);
        assert_eq!(figure.to_string(), "3 (1.50–900)");
        assert_eq!(Figure::median(vec![4.0, 1.0, 2.0, 9.0]).value, 3.0);
    }

    #[test]
    fn a_ratio_pairs_the_rounds_so_a_slow_round_for_both_cancels_out() {
        let ratio = Figure::median(vec![2.0, 20.0, 6.0]) / Figure::median(vec![1.0, 10.0, 2.0]);
        assert_eq!((ratio.value, ratio.spread()), (3.0, (2.0, 3.0)));
    }

    #[test]
    fn a_ratio_to_what_was_not_measured_is_unknown() {
        let ratio = Figure::median(vec![2.0]) / Figure::median(vec![]);
        assert!(!ratio.is_known());
        assert_eq!(ratio.to_string(), "–");
    }
}
