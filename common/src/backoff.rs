use std::time::Duration;

use crate::Entropy;

/// Delays that double up to a cap, with jitter so that senders do not retry in step.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Backoff {
    first: Duration,
    cap: Duration,
}

impl Backoff {
    /// Starts at `first` and never exceeds `cap`.
    pub const fn new(first: Duration, cap: Duration) -> Self {
        Self { first, cap }
    }

    /// The delay after `earlier` delays that were in vain, less up to a quarter at random.
    pub fn delay(&self, earlier: u32, entropy: &mut Entropy) -> Duration {
        let full = self.first.saturating_mul(1 << earlier.min(30)).min(self.cap);
        full - (full / 4).mul_f64(entropy.fraction())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn delays_double_to_the_cap_and_vary() {
        let backoff = Backoff::new(Duration::from_secs(1), Duration::from_secs(10));
        let mut entropy = Entropy::seeded(1);
        for (earlier, full) in [(0, 1.0), (1, 2.0), (3, 8.0), (4, 10.0), (u32::MAX, 10.0)] {
            let delay = backoff.delay(earlier, &mut entropy).as_secs_f64();
            assert!((full * 0.75..=full).contains(&delay), "{earlier}: {delay}");
        }
        assert_ne!(backoff.delay(9, &mut entropy), backoff.delay(9, &mut entropy));
    }
}
