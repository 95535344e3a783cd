//! The kernels for AVX2, and for AVX-512 with and without VNNI.

use std::arch::x86_64::*;

use super::lanes::{LOOK_UPS, add_look_ups, fold, kernel_set, lanes};
use super::{ByteBlock, CENTROIDS, Kernels, Row};

lanes! {
    __m256, _mm256_set1_ps,
    add = _mm256_add_ps, sub = _mm256_sub_ps, mul = _mm256_mul_ps, min = _mm256_min_ps
}
lanes! {
    __m512, _mm512_set1_ps,
    add = _mm512_add_ps, sub = _mm512_sub_ps, mul = _mm512_mul_ps, min = _mm512_min_ps
}

pub(super) fn available() -> impl Iterator<Item = Kernels> {
    let avx2 = is_x86_feature_detected!("avx2");
    let avx512 =
        avx2 && is_x86_feature_detected!("avx512f") && is_x86_feature_detected!("avx512bw");
    let vnni = avx512 && is_x86_feature_detected!("avx512vnni");
    [(vnni, avx512::VNNI), (avx512, avx512::KERNELS), (avx2, avx2::KERNELS)]
        .into_iter()
        .filter_map(|(present, kernels)| present.then_some(kernels))
}

/// Where each of [`LOOK_UPS`] rows starts, in floats.
const ROW_STARTS: [i32; LOOK_UPS] = {
    let (mut starts, mut row) = ([0; LOOK_UPS], 0);
    while row < LOOK_UPS {
        starts[row] = (row * CENTROIDS) as i32;
        row += 1;
    }
    starts
};

mod avx2 {
    use bytemuck::cast;

    use super::*;

    kernel_set!(
        "avx2",
        #[target_feature(enable = "avx2")]
        __m256,
        __m256,
        dot_bytes,
        look_up
    );

    /// The multiplication wants one side unsigned, so that side's signs move to the other. Without
    /// -128 no sum of two products saturates.
    #[inline]
    #[target_feature(enable = "avx2")]
    fn add_products(sums: __m256i, a: __m256i, b: __m256i) -> __m256i {
        let pairs = _mm256_maddubs_epi16(_mm256_abs_epi8(a), _mm256_sign_epi8(b, a));
        _mm256_add_epi32(sums, _mm256_madd_epi16(pairs, _mm256_set1_epi16(1)))
    }

    #[target_feature(enable = "avx2")]
    fn dot_bytes(a: &[ByteBlock], b: &[ByteBlock]) -> i32 {
        let ((a, a_rest), (b, b_rest)) = (a.as_chunks::<2>(), b.as_chunks::<2>());
        let mut sums = _mm256_setzero_si256();
        for (a, b) in a.iter().zip(b) {
            // SAFETY: two blocks are one register's worth of bytes.
            let (a, b) = unsafe {
                (_mm256_loadu_si256(a.as_ptr().cast()), _mm256_loadu_si256(b.as_ptr().cast()))
            };
            sums = add_products(sums, a, b);
        }
        if let ([a], [b]) = (a_rest, b_rest) {
            let (a, b) = (_mm256_zextsi128_si256(cast(*a)), _mm256_zextsi128_si256(cast(*b)));
            sums = add_products(sums, a, b);
        }
        let four = _mm_add_epi32(_mm256_castsi256_si128(sums), _mm256_extracti128_si256::<1>(sums));
        let two = _mm_add_epi32(four, _mm_unpackhi_epi64(four, four));
        _mm_cvtsi128_si32(two) + _mm_extract_epi32::<1>(two)
    }

    #[target_feature(enable = "avx2")]
    fn look_up(table: &[Row], code: &[u8]) -> f32 {
        let ((table, table_rest), (code, code_rest)) =
            (table.as_chunks::<LOOK_UPS>(), code.as_chunks::<LOOK_UPS>());
        let starts: [__m256i; 2] = cast(ROW_STARTS);
        let mut sums = [_mm256_setzero_ps(); 2];
        for (rows, bytes) in table.iter().zip(code) {
            let bytes: __m128i = cast(*bytes);
            for (half, bytes) in [bytes, _mm_unpackhi_epi64(bytes, bytes)].into_iter().enumerate() {
                let places = _mm256_add_epi32(starts[half], _mm256_cvtepu8_epi32(bytes));
                // SAFETY: each place is a row's start plus a byte, and so inside `rows`.
                let entries = unsafe { _mm256_i32gather_ps::<4>(rows.as_ptr().cast(), places) };
                sums[half] = _mm256_add_ps(sums[half], entries);
            }
        }
        let mut sums = cast(sums);
        add_look_ups(&mut sums, table_rest, code_rest);
        fold(sums)
    }
}

mod avx512 {
    use std::mem::transmute;

    use super::*;

    kernel_set!(
        "avx512",
        #[target_feature(enable = "avx512f,avx512bw")]
        __m512,
        __m256,
        dot_bytes,
        look_up
    );

    pub(super) const VNNI: Kernels =
        Kernels { name: "avx512-vnni", dot_bytes: dot_bytes_vnni, ..KERNELS };

    /// One to four blocks of `a` made positive, and those of `b` with the signs that `a` lost.
    #[inline]
    #[target_feature(enable = "avx512f,avx512bw")]
    fn load_factors(a: &[ByteBlock], b: &[ByteBlock]) -> (__m512i, __m512i) {
        let present = u16::MAX >> (16 - 4 * a.len().min(b.len()));
        // SAFETY: the mask leaves out the words past the end of either slice.
        let (a, b) = unsafe {
            (
                _mm512_maskz_loadu_epi32(present, a.as_ptr().cast()),
                _mm512_maskz_loadu_epi32(present, b.as_ptr().cast()),
            )
        };
        let negative = _mm512_movepi8_mask(a);
        (_mm512_abs_epi8(a), _mm512_mask_sub_epi8(b, negative, _mm512_setzero_si512(), b))
    }

    #[target_feature(enable = "avx512f,avx512bw")]
    fn dot_bytes(a: &[ByteBlock], b: &[ByteBlock]) -> i32 {
        let mut sums = _mm512_setzero_si512();
        for (a, b) in a.chunks(4).zip(b.chunks(4)) {
            let (a, b) = load_factors(a, b);
            let pairs = _mm512_maddubs_epi16(a, b);
            sums = _mm512_add_epi32(sums, _mm512_madd_epi16(pairs, _mm512_set1_epi16(1)));
        }
        _mm512_reduce_add_epi32(sums)
    }

    #[target_feature(enable = "avx512f,avx512bw,avx512vnni")]
    fn dot_bytes_vnni(a: &[ByteBlock], b: &[ByteBlock]) -> i32 {
        let add = |sums, a: &[ByteBlock], b: &[ByteBlock]| {
            let (a, b) = load_factors(a, b);
            _mm512_dpbusd_epi32(sums, a, b)
        };
        // Whole registers need no mask, and two sums do not wait for each other.
        let ((a, a_rest), (b, b_rest)) = (a.as_chunks::<8>(), b.as_chunks::<8>());
        let [mut even, mut odd] = [_mm512_setzero_si512(); 2];
        for (a, b) in a.iter().zip(b) {
            (even, odd) = (add(even, &a[..4], &b[..4]), add(odd, &a[4..], &b[4..]));
        }
        for (a, b) in a_rest.chunks(4).zip(b_rest.chunks(4)) {
            even = add(even, a, b);
        }
        _mm512_reduce_add_epi32(_mm512_add_epi32(even, odd))
    }

    #[target_feature(enable = "avx512f,avx512bw")]
    fn look_up(table: &[Row], code: &[u8]) -> f32 {
        let ((table, table_rest), (code, code_rest)) =
            (table.as_chunks::<LOOK_UPS>(), code.as_chunks::<LOOK_UPS>());
        // SAFETY: both are sixteen integers.
        let starts = unsafe { transmute::<[i32; LOOK_UPS], __m512i>(ROW_STARTS) };
        let mut sums = _mm512_setzero_ps();
        for (rows, bytes) in table.iter().zip(code) {
            let places = _mm512_add_epi32(starts, _mm512_cvtepu8_epi32(bytemuck::cast(*bytes)));
            // SAFETY: each place is a row's start plus a byte, and so inside `rows`.
            let entries = unsafe { _mm512_i32gather_ps::<4>(places, rows.as_ptr().cast()) };
            sums = _mm512_add_ps(sums, entries);
        }
        // SAFETY: both are sixteen floats.
        let mut sums = unsafe { transmute::<__m512, [f32; LOOK_UPS]>(sums) };
        add_look_ups(&mut sums, table_rest, code_rest);
        fold(sums)
    }
}
