/* Two ReLU layers and a linear one, on tiles of samples that stay in the first-level cache.
   INPUTS, WIDTH and OUTPUTS come before this. Samples are [components][samples], with a stride. */
#include "vectors.h"

#define TILE 64
#define ROWS (LANES == 16 ? 8 : 4) /* of a product at a time, as the registers allow */
#define UP(n, multiple) (((n) + (multiple)-1) / (multiple) * (multiple))
#define IN UP(INPUTS, ROWS)
#define OUT UP(OUTPUTS, LANES)
#define EACH(i, n) for (int i = 0; i < (n); i++)
#define UNROLLED(i, n) _Pragma("GCC unroll 8") EACH(i, n)

/* Weights are [from][to]. Padding is zero. */
typedef struct {
    float w1[IN][WIDTH], w2[WIDTH][WIDTH], w3[WIDTH][OUT], b1[WIDTH], b2[WIDTH], b3[OUT];
} __attribute__((aligned(64))) Layers;

typedef struct {
    float x[IN][TILE], h1[TILE][WIDTH], h2[TILE][WIDTH];
} __attribute__((aligned(64))) Tile;

enum ending { PLAIN, RECTIFIED, WHERE_ACTIVE, ADDED };

/* c [rows][columns] from a [rows][depth], with the strides given, times b [depth][columns]. */
INLINE void product(float *c, const float *a, int across, int along, const float *b, int rows,
                    int depth, int columns, const float *bias, enum ending ending) {
    const int vectors = columns % (2 * LANES) ? 1 : 2;
    for (int row = 0; row < rows; row += ROWS)
        for (int column = 0; column < columns; column += vectors * LANES) {
            vec sums[ROWS][2];
            UNROLLED(r, ROWS) UNROLLED(v, vectors) {
                sums[r][v] = ALL(0.0f);
                if (bias) sums[r][v] = AT(bias + column + v * LANES);
            }
            EACH(k, depth) UNROLLED(r, ROWS) UNROLLED(v, vectors) {
                const float factor = a[(row + r) * across + k * along];
                sums[r][v] += factor * AT(b + k * columns + column + v * LANES);
            }
            UNROLLED(r, ROWS) UNROLLED(v, vectors) {
                vec sum = sums[r][v], *place = &AT(c + (row + r) * columns + column + v * LANES);
                if (ending == RECTIFIED) sum = (vec)((bits)sum & ~(sum <= 0.0f));
                if (ending == WHERE_ACTIVE) sum = (vec)((bits)sum & ~(*place <= 0.0f));
                if (ending == ADDED) sum += *place;
                *place = sum;
            }
        }
}

INLINE void add_rows(float *sums, float rows[TILE][WIDTH]) {
    EACH(v, WIDTH / LANES) {
        vec sum = ALL(0.0f);
        EACH(n, TILE) sum += AT(rows[n] + v * LANES);
        AT(sums + v * LANES) += sum;
    }
}

/* The next samples, with zeros after the last. */
INLINE void take(float tile[][TILE], int rows, const float *from, long stride, long left) {
    EACH(i, rows) {
        if (left >= TILE) {
            EACH(v, TILE / LANES) {
                __builtin_prefetch(from + i * stride + v * LANES + TILE);
                AT(tile[i] + v * LANES) = AT(from + i * stride + v * LANES);
            }
        } else EACH(n, TILE) tile[i][n] = n < left ? from[i * stride + n] : 0;
    }
}

static void hidden(const Layers *at, Tile *t, const float *x, long stride, long left) {
    take(t->x, INPUTS, x, stride, left);
    product(*t->h1, *t->x, 1, TILE, *at->w1, TILE, INPUTS, WIDTH, at->b1, RECTIFIED);
    product(*t->h2, *t->h1, WIDTH, 1, *at->w2, TILE, WIDTH, WIDTH, at->b2, RECTIFIED);
}

/* Between PyTorch's three weights [to][from] and three biases, and our layout. */
static void convert(Layers *ours, float **theirs, int outwards) {
#define MOVE(a, b) (outwards ? (b = a) : (a = b))
    EACH(j, WIDTH) {
        EACH(i, INPUTS) MOVE(ours->w1[i][j], theirs[0][j * INPUTS + i]);
        EACH(i, WIDTH) MOVE(ours->w2[i][j], theirs[1][j * WIDTH + i]);
        EACH(k, OUTPUTS) MOVE(ours->w3[j][k], theirs[2][k * WIDTH + j]);
        MOVE(ours->b1[j], theirs[3][j]), MOVE(ours->b2[j], theirs[4][j]);
    }
    EACH(k, OUTPUTS) MOVE(ours->b3[k], theirs[5][k]);
}

void forward(long count, const float *x, long stride, float **parameters, float *y) {
    Layers at = {0};
    Tile t = {0};
    float out[TILE][OUT] __attribute__((aligned(64)));
    convert(&at, parameters, 0);
    for (long first = 0; first < count; first += TILE) {
        int some = count - first < TILE ? count - first : TILE;
        hidden(&at, &t, x + first, stride, some);
        product(*out, *t.h2, WIDTH, 1, *at.w3, TILE, WIDTH, OUT, at.b3, PLAIN);
        EACH(k, OUTPUTS) EACH(n, some) y[k * count + first + n] = out[n][k];
    }
}

/* The hidden units are computed again, which is sooner done than storing them. Each is then
   replaced by the gradient in it. */
void backward(long count, const float *x, long stride, float **parameters, const float *in_y,
              float **gradients) {
    Layers at = {0}, in = {0};
    Tile t = {0};
    float g[UP(OUTPUTS, ROWS)][TILE] = {0}, in_w3[UP(OUTPUTS, ROWS)][WIDTH] = {0};
    vec in_b3[OUTPUTS] = {0};
    convert(&at, parameters, 0);
    for (long first = 0; first < count; first += TILE) {
        hidden(&at, &t, x + first, stride, count - first);
        take(g, OUTPUTS, in_y + first, count, count - first);
        EACH(k, OUTPUTS) EACH(v, TILE / LANES) in_b3[k] += AT(g[k] + v * LANES);
        product(*in_w3, *g, TILE, 1, *t.h2, OUTPUTS, TILE, WIDTH, 0, ADDED);
        product(*t.h2, *g, 1, TILE, parameters[2], TILE, OUTPUTS, WIDTH, 0, WHERE_ACTIVE);
        add_rows(in.b2, t.h2);
        product(*in.w2, *t.h1, 1, WIDTH, *t.h2, WIDTH, TILE, WIDTH, 0, ADDED);
        product(*t.h1, *t.h2, WIDTH, 1, parameters[1], TILE, WIDTH, WIDTH, 0, WHERE_ACTIVE);
        add_rows(in.b1, t.h1);
        product(*in.w1, *t.x, TILE, 1, *t.h1, INPUTS, TILE, WIDTH, 0, ADDED);
    }
    EACH(k, OUTPUTS) {
        EACH(j, WIDTH) in.w3[j][k] = in_w3[k][j];
        EACH(lane, LANES) in.b3[k] += in_b3[k][lane];
    }
    convert(&in, gradients, 1);
}
