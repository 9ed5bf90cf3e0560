//! What the parts of a loop need from each other.

/// Something that one part of the loop can give and another may need. Plugins can make their own.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Capability(&'static str);

impl Capability {
    /// From probes: no iteration is without a pair, unless a [fit](crate::Estimate::fitted) leads.
    pub const PAIRS: Self = Self::new("a probe pair in every iteration");
    /// From probes: no iteration has fewer than two different pairs.
    pub const TWO_PAIRS: Self = Self::new("two or more probe pairs in every iteration (`pairs: 2`)");
    /// From probes: every frame is meant for science, so the hole must never be let brighten.
    pub const SCIENCE_FRAMES: Self = Self::new("frames that are dark enough for science");
    /// From an estimator: it learns from frames that have no partner.
    pub const SINGLE_FRAMES: Self = Self::new("an estimator that uses unpaired frames");
    /// From an estimator: it reads the field from frames with no probe, by the light outside the hole too. Probes that need
    /// this make the stage [unprobed](crate::Context::is_unprobed).
    pub const PLAIN_FRAMES: Self = Self::new(
        "an estimator that reads frames with no probe (`Iekf` with `model: Optics()`, on a hole that is not too large)",
    );
    /// From an estimator: its estimates have a [`Covariance`](crate::Covariance).
    pub const COVARIANCE: Self =
        Self::new("an estimator that keeps the covariance between pixels (`covariance: Full`)");
    /// From an estimator: it fits all pixels together, so one probe of random speckle shows it most of the field.
    /// [`COVARIANCE`](Self::COVARIANCE) implies it.
    pub const JOINT: Self = Self::new("an estimator that fits all pixels together");
    /// From an estimator: frames in one band inform it about the others.
    pub const SHARED_BANDS: Self = Self::new("an estimator that shares what it learns between bands");

    /// A capability, named by the words that finish "it needs …".
    pub const fn new(description: &'static str) -> Self {
        Self(description)
    }

    /// The words that finish "it needs …".
    pub fn description(self) -> &'static str {
        self.0
    }
}

/// What one part gives and needs. A loop can run if each need is given by some part.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct Capabilities {
    /// What it gives.
    pub gives: Vec<Capability>,
    /// What it needs.
    pub needs: Vec<Capability>,
}

impl Capabilities {
    /// Gives nothing and needs nothing.
    pub fn new() -> Self {
        Self::default()
    }

    /// Adds what it gives: an array, or an `Option` for what depends on a setting.
    #[must_use]
    pub fn giving(mut self, capabilities: impl IntoIterator<Item = Capability>) -> Self {
        self.gives.extend(capabilities);
        self
    }

    /// Whether it gives this, or something that implies it.
    pub(crate) fn meets(&self, need: Capability) -> bool {
        self.gives.contains(&need) || (need == Capability::JOINT && self.gives.contains(&Capability::COVARIANCE))
    }

    /// Adds what it needs.
    #[must_use]
    pub fn needing(mut self, capabilities: impl IntoIterator<Item = Capability>) -> Self {
        self.needs.extend(capabilities);
        self
    }
}
