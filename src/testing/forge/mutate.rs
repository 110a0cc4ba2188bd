//! Changes to bytes that are likely to upset a parser.

use fastrand::Rng;

/// Changes up to three places: by a bit, by a little, to an extreme, or to what stands elsewhere.
pub fn mutate(bytes: &mut [u8], rng: &mut Rng) {
    for _ in 0..rng.u32(1..=3) {
        let width = [1, 2, 4, 8, 8][rng.usize(..5)].min(bytes.len());
        if width == 0 {
            return;
        }
        let [at, elsewhere] = [(); 2].map(|()| rng.usize(..=bytes.len() - width));
        let field = &mut bytes[at..at + width];
        // Either end may be the significant one: keys are big-endian, and values are not.
        let end = [0, width - 1][rng.usize(..2)];
        match rng.u32(..7) {
            0 => field[rng.usize(..width)] ^= 1 << rng.u8(..8),
            1 => field[end] = field[end].wrapping_add_signed(rng.i8(-4..=4)),
            2 => field.fill(0),
            3 => field.fill(0xff),
            4 => {
                field.fill(0xff);
                field[end] >>= rng.u8(1..8);
            }
            5 => rng.fill(field),
            _ => bytes.copy_within(elsewhere..elsewhere + width, at),
        }
    }
}
