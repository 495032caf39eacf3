/* Single-precision functions on as many floats as a register holds. A NaN stays a NaN. */
#include <stdint.h>

#if defined(__AVX512F__)
#define LANES 16
#elif defined(__AVX2__)
#define LANES 8
#else
#define LANES 4
#endif

typedef float vec __attribute__((vector_size(4 * LANES), aligned(4), may_alias));
typedef int32_t bits __attribute__((vector_size(4 * LANES)));

#define INLINE static inline __attribute__((always_inline))
#define AT(pointer) (*(vec *)(pointer))
#define ALL(x) ((x) - (vec){0})
#define INFINITE __builtin_inff()
#define UNDEFINED __builtin_nanf("")
#define LN_2 0.693147181f
#define ROUNDER 12582912.0f /* a float this large has no fraction */

INLINE vec pick(bits mask, vec a, vec b) { return (vec)((mask & (bits)a) | (~mask & (bits)b)); }
INLINE vec truth(bits mask) { return (vec)(mask & (bits)ALL(1.0f)); }
INLINE vec v_where(vec condition, vec a, vec b) { return pick(condition != 0.0f, a, b); }
INLINE vec v_max(vec a, vec b) { return pick((a < b) | (b != b), b, a); }
INLINE vec v_min(vec a, vec b) { return pick((a > b) | (b != b), b, a); }
INLINE vec v_abs(vec x) { return (vec)((bits)x & INT32_MAX); }
INLINE vec v_copysign(vec x, vec sign) { return (vec)((bits)v_abs(x) | ((bits)sign & INT32_MIN)); }

INLINE vec v_floor(vec x) {
    vec whole = __builtin_convertvector(__builtin_convertvector(x, bits), vec);
    return pick(v_abs(x) < ROUNDER, whole - truth(whole > x), x);
}

INLINE vec v_sqrt(vec x) {
#if defined(__AVX2__) /* compilers take a loop over the lanes one float at a time */
    __asm__("vsqrtps %1, %0" : "=v"(x) : "v"(x));
#else
    for (int lane = 0; lane < LANES; lane++) x[lane] = __builtin_sqrtf(x[lane]);
#endif
    return x;
}

/* e^r - 1 by Taylor's series, for |r| up to ln(2) / 2. */
INLINE vec small_expm1(vec r) {
    vec r2 = r * r;
    vec high = (1 / 720.0f + r * (1 / 5040.0f)) * r2 + (1 / 24.0f + r * (1 / 120.0f));
    return r + r2 * (high * r2 + (0.5f + r * (1 / 6.0f)));
}

/* 2^n e^r, where `rounded` is n + ROUNDER. It gives 0 in place of a subnormal number. */
INLINE vec scaled_exp(vec rounded, vec r) {
    vec result = (1.0f + small_expm1(r)) * (vec)(((bits)rounded << 23) + (bits)ALL(1.0f));
    result = pick(rounded < ROUNDER - 125, ALL(0.0f), result);
    return pick(rounded > ROUNDER + 127, ALL(INFINITE), result);
}

INLINE vec v_exp2(vec x) {
    vec rounded = x + ROUNDER;
    return scaled_exp(rounded, (x - (rounded - ROUNDER)) * LN_2);
}

INLINE vec v_exp(vec x) {
    vec rounded = x * (1 / LN_2) + ROUNDER, n = rounded - ROUNDER;
    return scaled_exp(rounded, x - n * 0.693359375f + n * 2.12194440e-4f); /* ln 2, in two parts */
}

INLINE vec v_expm1(vec x) { return pick(v_abs(x) < LN_2 / 2, small_expm1(x), v_exp(x) - 1.0f); }
INLINE vec v_sigmoid(vec x) { return 1.0f / (1.0f + v_exp(-x)); }

/* x is 2^n m with m near one, and ln m is 2 artanh s. A subnormal number counts as zero. */
INLINE vec v_log(vec x) {
    bits n = ((bits)x - (bits)ALL(0.707106781f)) >> 23;
    vec m = (vec)((bits)x - (n << 23)), s = (m - 1.0f) / (m + 1.0f), z = s * s;
    vec series = z * (2 / 3.0f + z * (2 / 5.0f + z * (2 / 7.0f + z * (2 / 9.0f))));
    vec result = __builtin_convertvector(n, vec) * LN_2 + (2.0f * s + s * series);
    vec small = pick(x < 0.0f, ALL(UNDEFINED), ALL(-INFINITE));
    return pick(x < 1.17549435e-38f, small, pick(x < INFINITE, result, x));
}

INLINE vec v_log1p(vec x) {
    vec u = 1.0f + x, lost = (x - (u - 1.0f)) / u;
    return v_log(u) + pick(lost == lost, lost, ALL(0.0f));
}

/* erfc |x| is t exp(P(t) - x²), with P a least-squares fit that errs by 2e-7. */
INLINE vec v_erfc(vec x) {
    static const float fit[] = {
        1.69588076e-01f, -4.99758340e-02f, -2.63511924e-01f, 1.12981594e-01f, 2.78910075e-01f,
        -1.57945288e-01f, -3.75027827e-01f, 1.89372609e-01f, 1.34528492e+00f, -6.71794084e-01f,
    };
    vec t = 2.0f / (2.0f + v_abs(x)), p = ALL(0.0f);
#pragma GCC unroll 16
    for (unsigned i = 0; i < sizeof fit / sizeof *fit; i++) p = p * (t - 0.5f) + fit[i];
    vec tail = t * v_exp(p - x * x);
    return pick(x < 0.0f, 2.0f - tail, tail);
}
