use uuid::Uuid;

/// The source of identifiers and jitter.
#[derive(Clone, Debug)]
pub struct Entropy {
    rng: fastrand::Rng,
    replayable: bool,
}

impl Entropy {
    /// Draws identifiers from the operating system, so that peers cannot guess them.
    pub fn system() -> Self {
        Self { rng: fastrand::Rng::new(), replayable: false }
    }

    /// Gives the same values for the same seed. For tests and simulations only.
    pub fn seeded(seed: u64) -> Self {
        Self { rng: fastrand::Rng::with_seed(seed), replayable: true }
    }

    /// An independent source of the same kind.
    pub fn fork(&mut self) -> Self {
        Self { rng: self.rng.fork(), replayable: self.replayable }
    }

    /// A new `urn:uuid:` identifier.
    pub fn urn(&mut self) -> String {
        self.uuid().urn().to_string()
    }

    /// A new UUID, as text.
    pub fn token(&mut self) -> String {
        self.uuid().to_string()
    }

    fn uuid(&mut self) -> Uuid {
        if self.replayable {
            uuid::Builder::from_random_bytes(self.rng.u128(..).to_be_bytes()).into_uuid()
        } else {
            Uuid::new_v4()
        }
    }

    /// A number that another source is most unlikely to give.
    pub fn number(&mut self) -> u64 {
        let (high, low) = self.uuid().as_u64_pair();
        high ^ low.rotate_left(32)
    }

    /// A number from 0 to less than `bound`; 0 if that is 0. Peers may be able to guess it.
    pub fn below(&mut self, bound: usize) -> usize {
        self.rng.usize(..bound.max(1))
    }

    /// A number from 0 to less than 1. Peers may be able to guess it.
    pub fn fraction(&mut self) -> f64 {
        self.rng.f64()
    }
}
