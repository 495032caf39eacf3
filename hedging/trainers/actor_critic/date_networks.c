/* The paper's per-date VaR and excess networks: forward pass, score and backward pass in one sweep.
 *
 * A block of samples stays in the nearest cache from its inputs to its weight gradients, where
 * separate tensor operations would stream the hidden layer through memory six times.
 *
 *   first   [dates, features + 1, 2 * width]   the last row is the bias; VaR units come first
 *   second  [dates, 2 * width]
 *   bias    [dates, 2]
 */
#include <stdint.h>
#include <stdlib.h>
#include <string.h>

#if defined(__AVX512F__)
#define LANES 16
#define TILE 4
#elif defined(__AVX__)
#define LANES 8
#define TILE 2
#else
#define LANES 4
#define TILE 2
#endif
#ifdef __AVX__
#define IN_REGISTER(v) __asm__("" : "+v"(v)) /* or gcc loads it again for every product */
#else
#define IN_REGISTER(v)
#endif
#define BLOCK 32
#define UNITS (2 * n->width / LANES)
#define EACH(i, n) for (int64_t i = 0; i < (n); i++)
#define UNROLLED(i, n) _Pragma("GCC unroll 5") for (int i = 0; i < (n); i++)

typedef float vec __attribute__((vector_size(4 * LANES), aligned(4)));
typedef int32_t ivec __attribute__((vector_size(4 * LANES), aligned(4)));

typedef struct {
    const float *inputs, *first, *second, *bias;
    const int64_t *index; /* the samples to use, or null for the first `samples` */
    int64_t feature_stride, date_stride, sample_stride, dates, features, width, samples, threads;
    float leak;
} Networks;

typedef struct {
    const float *outcome; /* [dates, outcome_stride] */
    const float *table;   /* G' and G'' at 256 knots to the octave, from x + C = 1 */
    int64_t outcome_stride, knots;
    float alpha, offset;
} Score;

/* SiLU and its slope for TILE vectors, stage by stage so that their latencies overlap. */
static inline void activate(vec *restrict value, vec *restrict slope) {
    const ivec sign = (ivec){0} + INT32_MIN, limit = (ivec)((vec){0} + 60.0f);
    const float round = 12582912.0f; /* adding it leaves the nearest integer in the low bits */
    const float exp2[] = {9.6760365e-3f, 5.5503272e-2f, 2.4022107e-1f, 6.9314719e-1f, 1.0f};
    vec t[TILE], whole[TILE], p[TILE];
    UNROLLED(j, TILE) {
        ivec bits = (ivec)(value[j] * -1.44269504f), far = (bits & ~sign) > limit;
        t[j] = (vec)((bits & (~far | sign)) | (limit & far));
    }
    UNROLLED(j, TILE) whole[j] = t[j] + round;
    UNROLLED(j, TILE) t[j] -= whole[j] - round;
    UNROLLED(j, TILE) p[j] = (vec){0} + 1.3400432e-3f;
    UNROLLED(k, 5) UNROLLED(j, TILE) p[j] = p[j] * t[j] + exp2[k];
    UNROLLED(j, TILE) p[j] = 1.0f / (1.0f + (vec)((ivec)p[j] + ((ivec)whole[j] << 23)));
    UNROLLED(j, TILE) value[j] *= p[j];
    UNROLLED(j, TILE) slope[j] = p[j] + value[j] - value[j] * p[j];
}

/* sum[i][j] += left[i * stride] * right[j] */
static inline void accumulate(vec sum[4][TILE], const float *left, int64_t stride, const vec *right) {
    UNROLLED(j, TILE) {
        vec loaded = right[j];
        IN_REGISTER(loaded);
        UNROLLED(i, 4) sum[i][j] += left[i * stride] * loaded;
    }
}

/* Inputs are padded with a one for the bias, then zeros up to a multiple of four. */
static inline int64_t padded(const Networks *n) { return (n->features + 4) / 4 * 4; }

static inline int64_t sample(const Networks *n, int64_t i) { return n->index ? n->index[i] : i; }

/* Fills x, and the hidden units' values and slopes; `out` gets the two raw outputs of each row. */
static inline void forward(const Networks *n, int64_t date, int64_t start, float *restrict x,
                           vec *restrict value, vec *restrict slope, float out[BLOCK][2]) {
    const int64_t row = padded(n), inputs = n->features + 1, units = UNITS;
    const vec *first = (const vec *)n->first + date * inputs * units;
    const vec *second = (const vec *)n->second + date * units;
    EACH(r, BLOCK) {
        int64_t i = start + r < n->samples ? start + r : n->samples - 1;
        const float *from = n->inputs + date * n->date_stride + sample(n, i) * n->sample_stride;
        EACH(f, n->features) x[r * row + f] = from[f * n->feature_stride];
        x[r * row + n->features] = 1;
        if (n->index && i + BLOCK < n->samples) {
            from = n->inputs + date * n->date_stride + n->index[i + BLOCK] * n->sample_stride;
            __builtin_prefetch(from);
            __builtin_prefetch(from + (n->features - 1) * n->feature_stride);
        }
    }
    for (int64_t u = 0; u < units; u += TILE)
        for (int64_t r = 0; r < BLOCK; r += 4) {
            vec sum[4][TILE] = {0};
            EACH(f, inputs) accumulate(sum, x + r * row + f, row, first + f * units + u);
            UNROLLED(i, 4) UNROLLED(j, TILE) value[(r + i) * units + u + j] = sum[i][j];
            EACH(i, 4) activate(value + (r + i) * units + u, slope + (r + i) * units + u);
        }
    EACH(r, BLOCK) EACH(head, 2) {
        vec sum = {0};
        for (int64_t u = head * units / 2; u < (head + 1) * units / 2; u++)
            sum += value[r * units + u] * second[u];
        float lanes[LANES];
        memcpy(lanes, &sum, sizeof sum);
        UNROLLED(level, __builtin_ctz(LANES)) EACH(i, LANES >> (level + 1))
            lanes[i] += lanes[i + (LANES >> (level + 1))];
        out[r][head] = lanes[0] + n->bias[2 * date + head];
    }
}

/* The score's derivatives in the two raw outputs. */
static inline void score_gradient(const Score *s, float leak, float y, const float out[2], float g[2]) {
    float gain = out[1] > 0 ? 1 : leak, excess = gain * out[1];
    float u = out[0] + excess + s->offset, inside = u > 1 ? u : 1;
    uint32_t bits;
    memcpy(&bits, &inside, 4);
    int64_t knot = (bits - 0x3f800000u) >> 15;
    float part = (bits & 0x7fff) / 32768.0f;
    const float *at = s->table + 2 * (knot < s->knots - 1 ? knot : s->knots - 2);
    float curvature = at[1] + part * (at[3] - at[1]);
    float slope = at[0] + part * (at[2] - at[0]) + (u - inside) * curvature;
    float tail = y > out[0] ? 1 / (1 - s->alpha) : 0;
    float in_cvar = curvature * (excess - tail * (y - out[0]));
    g[0] = slope * (tail - 1) + in_cvar;
    g[1] = gain * in_cvar;
}

#define SCRATCH                                                    \
    const int64_t units = UNITS, row = padded(n);   \
    float x[BLOCK * row], out[BLOCK][2];                           \
    vec value[BLOCK * units] __attribute__((aligned(64)));         \
    vec slope[BLOCK * units] __attribute__((aligned(64)));         \
    memset(x, 0, sizeof x)

/* result [2, dates, samples]: the VaR, then the excess. */
void forecast(const Networks *n, float *result) {
#pragma omp parallel for num_threads(n->threads)
    EACH(date, n->dates) {
        SCRATCH;
        for (int64_t start = 0; start < n->samples; start += BLOCK) {
            forward(n, date, start, x, value, slope, out);
            for (int64_t r = 0; r < BLOCK && start + r < n->samples; r++) {
                float *to = result + date * n->samples + start + r;
                to[0] = out[r][0];
                to[n->dates * n->samples] = out[r][1] > 0 ? out[r][1] : n->leak * out[r][1];
            }
        }
    }
}

/* The gradient of the mean score over dates and samples, laid out like the parameters. */
void gradient(const Networks *n, const Score *s, float *d_first, float *d_second, float *d_bias) {
#pragma omp parallel for num_threads(n->threads)
    EACH(date, n->dates) {
        SCRATCH;
        const int64_t inputs = n->features + 1;
        vec first[row * units] __attribute__((aligned(64))), second[units];
        float g[BLOCK][2], y[BLOCK], bias[2] = {0, 0};
        memset(first, 0, sizeof first);
        memset(second, 0, sizeof second);
        for (int64_t start = 0; start < n->samples; start += BLOCK) {
            int64_t rows = n->samples - start < BLOCK ? n->samples - start : BLOCK;
            EACH(r, rows) y[r] = s->outcome[date * s->outcome_stride + sample(n, start + r)];
            forward(n, date, start, x, value, slope, out);
            EACH(r, rows) {
                score_gradient(s, n->leak, y[r], out[r], g[r]);
                EACH(head, 2) bias[head] += g[r][head];
            }
            EACH(u, units) {
                vec sum = {0};
                int head = u >= units / 2;
                EACH(r, rows) {
                    sum += g[r][head] * value[r * units + u];
                    slope[r * units + u] *= g[r][head];
                }
                second[u] += sum;
            }
            for (int64_t u = 0; u < units; u += TILE)
                for (int64_t f = 0; f < row; f += 4) {
                    vec sum[4][TILE];
                    UNROLLED(i, 4) UNROLLED(j, TILE) sum[i][j] = first[(f + i) * units + u + j];
                    EACH(r, rows) accumulate(sum, x + r * row + f, 1, slope + r * units + u);
                    UNROLLED(i, 4) UNROLLED(j, TILE) first[(f + i) * units + u + j] = sum[i][j];
                }
        }
        const float scale = 1.0f / (n->dates * n->samples);
        const vec *weights = (const vec *)n->second + date * units;
        EACH(f, inputs) EACH(u, units)
            ((vec *)d_first)[(date * inputs + f) * units + u] = first[f * units + u] * weights[u] * scale;
        EACH(u, units) ((vec *)d_second)[date * units + u] = second[u] * scale;
        EACH(head, 2) d_bias[2 * date + head] = bias[head] * scale;
    }
}
