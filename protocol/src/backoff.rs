//! The pauses between the attempts of anything that is retried.

use std::time::Duration;

/// Pauses that double up to a ceiling.
#[derive(Clone, Copy, Debug)]
pub struct Backoff {
    first: Duration,
    longest: Duration,
    next: Duration,
}

impl Backoff {
    /// Starts at `first` and never exceeds `longest`.
    pub fn new(first: Duration, longest: Duration) -> Self {
        let first = first.min(longest);
        Self { first, longest, next: first }
    }

    /// The pause before the next attempt.
    pub fn pause(&mut self) -> Duration {
        let pause = self.next;
        self.next = pause.saturating_mul(2).min(self.longest);
        pause
    }

    /// Between half and all of the next pause, so that callers that failed together retry apart.
    pub fn jittered(&mut self) -> Duration {
        self.pause().mul_f64(rand::random_range(0.5..=1.0))
    }

    /// Starts again from the first pause, after a success.
    pub fn reset(&mut self) {
        self.next = self.first;
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn pauses_double_up_to_the_ceiling_and_start_again() {
        let mut backoff = Backoff::new(Duration::from_millis(10), Duration::from_millis(50));
        let pauses = [(); 5].map(|()| backoff.pause().as_millis());
        assert_eq!(pauses, [10, 20, 40, 50, 50]);
        assert!((25..=50).contains(&backoff.jittered().as_millis()));
        backoff.reset();
        assert_eq!(backoff.pause().as_millis(), 10);
    }
}
