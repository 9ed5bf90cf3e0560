//! An electron-multiplying camera: what its counts say of the electrons that a pixel collected, and how surely.

crate::choices! {
    /// How an electron-multiplying camera is read.
    #[derive(PartialEq)]
    pub enum Emccd {
        /// Counts are the output over the mean gain. The gain's own scatter doubles the variance of the photons.
        Analogue(AnalogueGain),
        /// A frame is the sum of many short reads, each 1 where a pixel passed a threshold and 0 elsewhere. So there is
        /// no read noise, but two photons in one read count as one.
        PhotonCounting(PhotonCounting),
    }
}

crate::settings! {
    /// A high gain, without a threshold.
    #[derive(PartialEq)]
    pub struct AnalogueGain {
        /// The mean clock-induced charge of a pixel in each frame.
        pub clock_charge_counts: f64 = 0.01 => 0.0..=1e3,
    }
}

crate::settings! {
    /// A high gain, and a threshold.
    #[derive(PartialEq)]
    pub struct PhotonCounting {
        /// The reads that share a frame's exposure. A pixel that counts in all of them is saturated.
        pub reads: usize = 100 => 2..=1_000_000_000,
        /// The share of single electrons that pass the threshold: exp(−threshold / gain).
        pub efficiency: f64 = 0.9 => 0.01..=1.0,
        /// The mean clock-induced charge of a pixel in each read.
        pub clock_charge_counts: f64 = 0.01 => 0.0..=1.0,
    }
}

impl Emccd {
    /// The electrons that light and dark current made in a pixel with these counts.
    pub(crate) fn electrons(&self, counts: f64) -> f64 {
        match self {
            Self::Analogue(gain) => counts - gain.clock_charge_counts,
            // A read with a mean of μ stays dark with the probability exp(−efficiency × μ). The halves cancel the
            // logarithm's bias to first order in 1 / reads.
            Self::PhotonCounting(counting) => {
                let reads = counting.reads as f64;
                let per_read = -(-counts.min(reads) / (reads + 0.5)).ln_1p() / counting.efficiency;
                reads * (per_read - counting.clock_charge_counts)
            }
        }
    }

    /// The variance of [`Self::electrons`] about this mean, without read noise.
    pub(crate) fn variance(&self, electrons: f64) -> f64 {
        match self {
            Self::Analogue(gain) => self.excess_variance() * (electrons + gain.clock_charge_counts),
            // The binomial's variance over its squared slope, up to the brightest that the reads can show.
            Self::PhotonCounting(counting) => {
                let reads = counting.reads as f64;
                let odds = (counting.efficiency * (electrons / reads + counting.clock_charge_counts)).exp_m1();
                reads * odds.min(2.0 * reads) / counting.efficiency.powi(2)
            }
        }
    }

    /// The variance that one more electron adds in faint light.
    pub(crate) fn excess_variance(&self) -> f64 {
        match self {
            Self::Analogue(_) => 2.0,
            Self::PhotonCounting(counting) => counting.efficiency.recip(),
        }
    }
}
