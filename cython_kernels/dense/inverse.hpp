// The inverse G of a matrix, which follows changes of low rank by Woodbury's formula.
#pragma once

#include "lu.hpp"

namespace dense {

constexpr int MOST_NEIGHBOURS = 8;

// Three rows that are zero except for a few colour blocks.
struct Thin {
    int count = 0;
    int places[MOST_NEIGHBOURS];  // the first column of each block
    Link blocks[MOST_NEIGHBOURS];

    void add(int place, const Link &block) { places[count] = place, blocks[count++] = block; }
};

// The matrix gains transpose(columns) rows, which has rank 3.
struct Term {
    Thin columns, rows;
};

// G = settled - transpose(left) right. The corrections collect in the rows of `left` and `right`,
// so that one pass over a matrix that does not fit the cache applies many of them.
//
// Only a range of the rows and the first columns of G are kept up to date. A change of the matrix
// in rows and columns that were eliminated late leaves the earlier factors as they are. So the
// rows of G above the range can still be finished from those factors when they are needed.
//
// A column of G never enters another unless the change reaches it. So the columns that nobody
// will use can be left out, and the others stand side by side in their `slots_`.
class Inverse {
  public:
    explicit Inverse(int size)
        : size_(size),
          delay_(size < 400 ? 0 : size < 1000 ? LONGEST_DELAY / 2 : LONGEST_DELAY),
          slots_(size + 1),
          settled_(size, size),
          left_(delay_ + 6, size),
          right_(delay_ + 6, size),
          gathered_(3 * MOST_NEIGHBOURS, size),
          products_(6, size),
          cores_{Lu(3), Lu(6)},
          core_inverses_{Matrix(3, 3), Matrix(6, 6)} {}

    // Start with the columns of these colour blocks, and an empty range of rows at the bottom.
    void reset(const Lu &factors, const std::vector<char> &is_wanted) {
        for (int j = 0; j < size_; j++) slots_[j + 1] = slots_[j] + is_wanted[j / 3];
        pending_ = 0;
        top_ = bottom_ = size_, columns_ = slots_[size_];
        factors.start_inverse(settled_, columns_,
                              [&](int j) { return is_wanted[j / 3] ? slots_[j] : -1; });
    }

    // Extend the range up to `top`. The rows from `bottom` on, and the columns from `columns` on,
    // will not be read again before the next `reset`.
    void focus(const Lu &factors, int top, int bottom, int columns) {
        columns_ = slots_[columns];
        if (top < top_) {
            settle();
            top = std::max(0, std::min(top / 3 * 3, top_ - delay_));
            factors.finish_inverse(settled_, top, top_, columns_);
            top_ = top;
        }
        bottom_ = std::max(bottom, factors.reach(top_));
    }

    Link block(int row, int column) const {
        column = slots_[column];
        Link result = settled_.block(row, column);
        for (int k = 0; k < pending_; k++)
            result = Link::of(ENTRIES {
                return minus_product(result[r][c], left_(k, row + r), right_(k, column + c));
            });
        return result;
    }

    // With all of G in focus: about its largest entry, and that of the last correction.
    double size() const { return settled_.largest(0, size_); }
    double correction_size() const {
        return left_.largest(latest_, latest_ + rank_) * right_.largest(latest_, latest_ + rank_);
    }

    // Follow the matrix as it gains one or two terms. Returns the factor on its determinant.
    Determinant follow(const Term *terms, int count) {
        rank_ = 3 * count, latest_ = pending_;
        Lu &core = cores_[count - 1];  // 1 + rows G transpose(columns)
        core.clear();
        for (int i = 0; i < count; i++) {
            multiply_by_rows(terms[i].rows, 3 * i);
            multiply_by_columns(terms[i].columns, latest_ + 3 * i);
            for (int j = 0; j < count; j++) {
                const Thin &columns = terms[j].columns;
                Link sum = i == j ? UNIT : Link{};
                for (int b = 0; b < columns.count; b++)
                    sum = sum - products_.block(3 * i, slots_[columns.places[b]]) *
                                    transposed(columns.blocks[b]);
                core.add(3 * i, 3 * j, sum);
            }
        }
        const Determinant ratio = core.factorise(1);
        Matrix &core_inverse = core_inverses_[count - 1];
        core.start_inverse(core_inverse);
        core.finish_inverse(core_inverse, 0, rank_, rank_);
        for (int i = 0; i < rank_; i += 3)
            for (int strip = 0; strip < columns_; strip += STRIP) {
                Tile tile{};
                tile.subtract(products_, strip, 0, rank_,
                              FACTORS { return core_inverse(i + r, k); });
                tile.store(right_, latest_ + i, strip);
            }
        pending_ += rank_;
        if (pending_ >= delay_) settle();
        return ratio;
    }

  private:
    static constexpr int LONGEST_DELAY = 24;

    // Three rows of `products_` become -rows G.
    void multiply_by_rows(const Thin &rows, int target) {
        combine(rows, rows.places, settled_, left_, right_, 0, columns_, products_, target);
    }

    // Three rows of `left_` become columns transpose(G).
    void multiply_by_columns(const Thin &columns, int target) {
        int starts[MOST_NEIGHBOURS];
        Thin negative;
        for (int b = 0; b < columns.count; b++) {
            const int slot = slots_[columns.places[b]];
            starts[b] = 3 * b;
            negative.add(slot, -1.0 * columns.blocks[b]);
            for (int i = top_; i < bottom_; i++)
                UNROLL for (int c = 0; c < 3; c++)
                    gathered_.put(3 * b + c, i, settled_(i, slot + c));
        }
        combine(negative, starts, gathered_, right_, left_, top_ & -STRIP, bottom_, left_, target);
    }

    // Three rows of `out` become -thin (source - transpose(near) far), from the column `first` to
    // `stop`. The rows of `source` that the blocks multiply begin at `starts`.
    void combine(const Thin &thin, const int *starts, const Matrix &source, const Matrix &near,
                 const Matrix &far, int first, int stop, Matrix &out, int target) const {
        Scalar overlaps[LONGEST_DELAY][3];
        for (int k = 0; k < pending_; k++) {
            std::fill_n(overlaps[k], 3, Scalar{});
            for (int b = 0; b < thin.count; b++) {
                const int j = thin.places[b];
                UNROLL for (int r = 0; r < 3; r++)
                    overlaps[k][r] = minus_dot(overlaps[k][r], thin.blocks[b][r], near(k, j),
                                               near(k, j + 1), near(k, j + 2));
            }
        }
        for (int strip = first; strip < stop; strip += STRIP) {
            Tile tile{};
            for (int b = 0; b < thin.count; b++)
                tile.subtract(source, strip, starts[b], starts[b] + 3,
                              FACTORS { return thin.blocks[b][r][k - starts[b]]; });
            tile.subtract(far, strip, 0, pending_, FACTORS { return overlaps[k][r]; });
            tile.store(out, target, strip);
        }
    }

    void settle() {
        if (!pending_) return;
        for (int i = top_; i < bottom_; i += 3) {
            Scalar factors[LONGEST_DELAY + 3][3];
            for (int k = 0; k < pending_; k++)
                UNROLL for (int r = 0; r < 3; r++) factors[k][r] = left_(k, i + r);
            for (int strip = 0; strip < columns_; strip += STRIP) {
                Tile tile = Tile::of(settled_, i, strip);
                tile.subtract(right_, strip, 0, pending_, FACTORS { return factors[k][r]; });
                tile.store(settled_, i, strip);
            }
        }
        pending_ = 0;
    }

    const int size_;
    const int delay_;  // the rank at which the corrections are applied
    int pending_ = 0;  // their present rank
    int latest_ = 0, rank_ = 0;  // the rows of the last one
    int top_ = 0, bottom_ = 0, columns_ = 0;
    std::vector<int> slots_;  // by column of G: how many of those before it are held
    Matrix settled_, left_, right_;
    Matrix gathered_, products_;  // work space
    Lu cores_[2];
    Matrix core_inverses_[2];
};

}  // namespace dense
