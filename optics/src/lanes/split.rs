//! Units that keep the real parts in one register and the imaginary parts in another.

use std::array::from_fn;

use super::{LANES, Lanes, Real, Streaming, Unit};

/// Arithmetic on a real number in each lane.
pub(crate) trait Split<R: Real>: Copy {
    type Part: Copy;

    fn read(self, values: R::Array) -> Self::Part;
    fn write(self, values: Self::Part) -> R::Array;
    fn splat(self, value: R) -> Self::Part;
    fn add(self, a: Self::Part, b: Self::Part) -> Self::Part;
    fn subtract(self, a: Self::Part, b: Self::Part) -> Self::Part;
    fn multiply(self, a: Self::Part, b: Self::Part) -> Self::Part;
    fn multiply_add(self, a: Self::Part, b: Self::Part, c: Self::Part) -> Self::Part;
}

impl<R: Real, S: Split<R>> Unit<R> for S {
    type Register = [S::Part; 2];
    inlined! { self,
        pack(values: &Lanes<R>) -> Self::Register = [self.read(values.re), self.read(values.im)];
        unpack(a: Self::Register) -> Lanes<R> = Lanes { re: self.write(a[0]), im: self.write(a[1]) };
        pair(re: R, im: R) -> Self::Register = [self.splat(re), self.splat(im)];
        repeat(value: R) -> Self::Register = [self.splat(value); 2];
        twice(values: &R::Array) -> Self::Register = [self.read(*values); 2];
        parts(a: Self::Register) -> [Self::Register; 2] = [[a[0]; 2], [a[1]; 2]];
        // The compiler folds the sign into the next instruction.
        turned(a: Self::Register) -> Self::Register = [self.multiply(a[1], self.splat(R::rounded(-1.0))), a[0]];
        sum(a: Self::Register, b: Self::Register) -> Self::Register = [self.add(a[0], b[0]), self.add(a[1], b[1])];
        difference(a: Self::Register, b: Self::Register) -> Self::Register =
            [self.subtract(a[0], b[0]), self.subtract(a[1], b[1])];
        product(a: Self::Register, b: Self::Register) -> Self::Register =
            [self.multiply(a[0], b[0]), self.multiply(a[1], b[1])];
        product_plus(a: Self::Register, b: Self::Register, c: Self::Register) -> Self::Register =
            [self.multiply_add(a[0], b[0], c[0]), self.multiply_add(a[1], b[1], c[1])];
    }
}

/// For any processor.
#[derive(Clone, Copy)]
pub(crate) struct Portable;

macro_rules! portable {
    ($real:ty) => {
        impl Split<$real> for Portable {
            type Part = <$real as Real>::Array;
            inlined! { self,
                read(values: Self::Part) -> Self::Part = values;
                write(values: Self::Part) -> Self::Part = values;
                splat(value: $real) -> Self::Part = [value; _];
                add(a: Self::Part, b: Self::Part) -> Self::Part = from_fn(|lane| a[lane] + b[lane]);
                subtract(a: Self::Part, b: Self::Part) -> Self::Part = from_fn(|lane| a[lane] - b[lane]);
                multiply(a: Self::Part, b: Self::Part) -> Self::Part = from_fn(|lane| a[lane] * b[lane]);
                multiply_add(a: Self::Part, b: Self::Part, c: Self::Part) -> Self::Part =
                    from_fn(|lane| a[lane] * b[lane] + c[lane]);
            }
        }
    };
}
portable!(f32);
portable!(f64);

impl Streaming for Portable {
    #[inline(always)]
    fn widened_plus(self, sums: [f64; 4], weights: [f32; 4], scale: f64) -> [f64; 4] {
        from_fn(|at| sums[at] + f64::from(weights[at]) * scale)
    }

    #[inline(always)]
    fn fetch(self, _: *const f32) {}

    #[inline(always)]
    fn transpose(self, block: &[Lanes; LANES], turned: &mut [Lanes; LANES]) {
        *turned = from_fn(|index| Lanes::from_fn(|lane| block[lane].lane(index)));
    }
}
