#include "properties/ladder.hpp"

#include <cmath>
#include <numeric>

namespace mcdfci {
namespace {

// Weights are sorted into bins by the exponent and the first three bits of their float.
constexpr unsigned kBinShift = 20;
constexpr std::size_t kBins = 2048;
// A configuration's image is built whole, even if only a part of it is kept. One with this many
// rows is never too large for that.
constexpr double kLeastWorkRows = 1 << 16;

std::size_t bin_of(double weight) {
  const auto rounded = static_cast<float>(weight);
  std::uint32_t bits = 0;
  std::memcpy(&bits, &rounded, sizeof(bits));
  return (bits >> kBinShift) % kBins;
}

double binomial(int n, int k) {
  double result = 1;
  for (int factor = 0; factor < k; ++factor) {
    result = result * (n - factor) / (factor + 1);
  }
  return result;
}

// Spin operators keep each orbital's occupation, so the image is made one configuration at a time,
// in tables that stay in the cache. A first sweep only counts the rows by weight. The second writes
// those that fit straight to their places, and skips the configurations that have none.
template <int Bits>
class Ladder {
 public:
  Ladder(const ExpansionView& vectors, const LadderRequest& request, Team& team)
      : vectors_(vectors),
        request_(request),
        columns_(vectors.columns),
        from_(request.steps > 0 ? 0 : 1),
        team_(team) {}

  LadderImage run() {
    group_by_configuration();
    count_rows();
    LadderImage image;
    const std::size_t lowest = lowest_kept_bin();
    image.cut = lowest > 1;
    image.kept = write_rows(lowest, image.rows);
    for (std::vector<double>* sums : {&image.kept, &image_weights_, &source_weights_, &skipped_}) {
      team_.ranks().sum(*sums);
    }
    for (std::size_t column = 0; column < columns_; ++column) {
      if (image.kept[column] > 0) {
        image.kept[column] *=
            (1 - skipped_[column] / source_weights_[column]) / image_weights_[column];
      }
      image.cut = image.cut || skipped_[column] > 0;
    }
    return image;
  }

 private:
  using Det = Determinant<Bits>;
  static constexpr std::uint32_t kNone = IndexMap<Det>::kAbsent;
  static constexpr std::size_t kPollEvery = 4096;

  struct Table {
    IndexMap<Det> keys;
    Buffer<double> values;  // rows x columns
  };
  struct Configuration {
    std::uint32_t first;        // of its sources, which `next_` chains
    std::uint32_t highest_bin;  // of its image's rows; 0 if it has none, or was skipped
  };

  Det source(std::size_t row) const {
    return Det::load(vectors_.determinants + 2 * row * vectors_.words, vectors_.words);
  }
  double weight_of(const double* row) const {
    return std::inner_product(row, row + columns_, row, 0.0);
  }
  void add_squares(const double* row, std::vector<double>& sums) const {
    for (std::size_t column = 0; column < columns_; ++column) {
      sums[column] += row[column] * row[column];
    }
  }
  void add(const Det& key, double factor, const double* values, Table& table) {
    const std::size_t row = table.keys.insert(key);
    table.values.resize(table.keys.size() * columns_, 0);
    for (std::size_t column = 0; column < columns_; ++column) {
      table.values[row * columns_ + column] += factor * values[column];
    }
    tick();
  }
  void tick() {
    if (++ticks_ % kPollEvery == 0) {
      team_.poll();
    }
  }

  void group_by_configuration() {
    IndexMap<Det> occupations;
    next_.resize(vectors_.size);
    for (std::size_t row = 0; row < vectors_.size; ++row) {
      if (weight_of(vectors_.values + row * columns_) == 0) {
        continue;  // padding
      }
      const Det determinant = source(row);
      const auto lone = determinant.alpha ^ determinant.beta;
      const std::size_t number = occupations.insert({lone, determinant.alpha.without(lone)});
      configurations_.resize(occupations.size(), {kNone, 0});
      next_[row] = std::exchange(configurations_[number].first, row);
      tick();
    }
  }

  // A bound on the rows that `sources` determinants like this one have after `steps` steps.
  double rows_after(const Det& example, std::size_t sources, int steps) const {
    const int open = (example.alpha ^ example.beta).count();
    const int turnable = example.string(from_).without(example.string(1 - from_)).count();
    return std::min(binomial(open, open - turnable + steps),
                    static_cast<double>(sources) * binomial(turnable, steps));
  }

  // Returns false if the image is too large to be built.
  bool build_image(const Configuration& configuration, Table& table) {
    table = {};
    for (std::uint32_t row = configuration.first; row != kNone; row = next_[row]) {
      add(source(row), 1, vectors_.values + row * columns_, table);
    }
    const Det example = table.keys[0];
    const std::size_t sources = table.keys.size();
    const int steps = std::abs(request_.steps);
    for (int step = 1; step <= steps; ++step) {
      const double rows = rows_after(example, sources, step);
      if (rows > std::max(request_.most_rows / team_.ranks().size(), kLeastWorkRows)) {
        return false;
      }
      Table next;
      next.keys.reserve(static_cast<std::size_t>(rows));
      turn_one_spin(table, 1.0 / step, SpinFlip{step == steps ? request_.parity : 0}, next);
      table = std::move(next);
    }
    return true;
  }

  // Doubly occupied orbitals are crossed twice, so the sign counts only the open shells below p.
  void turn_one_spin(const Table& table, double scale, SpinFlip basis, Table& next) {
    scale /= basis.parity == 0 ? 1 : SpinFlip::kRootTwo;
    for (std::size_t row = 0; row < table.keys.size(); ++row) {
      const Det determinant = table.keys[row];
      const auto lone = determinant.alpha ^ determinant.beta;
      determinant.string(from_).without(determinant.string(1 - from_)).for_each([&](int p) {
        Det target{determinant.alpha.flipped(p), determinant.beta.flipped(p)};
        const double factor = scale * parity_sign(lone.count_below(p)) * basis.fold(target);
        add(target, factor, &table.values[row * columns_], next);
      });
    }
  }

  void count_rows() {
    Table table;
    for (Configuration& configuration : configurations_) {
      const bool built = build_image(configuration, table);
      for (std::uint32_t row = configuration.first; row != kNone; row = next_[row]) {
        add_squares(vectors_.values + row * columns_, source_weights_);
        if (!built) {
          add_squares(vectors_.values + row * columns_, skipped_);
        }
      }
      for (std::size_t row = 0; built && row < table.keys.size(); ++row) {
        const std::size_t bin = bin_of(weight_of(&table.values[row * columns_]));
        counts_[bin] += 1;
        configuration.highest_bin = std::max<std::size_t>(configuration.highest_bin, bin);
        add_squares(&table.values[row * columns_], image_weights_);
      }
    }
  }

  // The same on all ranks. Bin 0 holds the zeros.
  std::size_t lowest_kept_bin() const {
    std::vector<double> counts = counts_;
    team_.ranks().sum(counts);
    double rows = std::accumulate(counts.begin() + 1, counts.end(), 0.0);
    std::size_t bin = 1;
    for (; bin < kBins && rows > request_.most_rows; ++bin) {
      rows -= counts[bin];
    }
    return bin;
  }

  // Returns each column's weight in the rows written.
  std::vector<double> write_rows(std::size_t lowest, Expansion& result) {
    std::vector<std::size_t> places(kBins);
    std::size_t size = 0;
    for (std::size_t bin = kBins; bin-- > lowest;) {
      places[bin] = size;
      size += static_cast<std::size_t>(counts_[bin]);
    }
    result.determinants.resize(size * 2 * vectors_.words);
    result.values.resize(size * columns_);
    std::vector<double> weights(columns_);
    Table table;
    for (const Configuration& configuration : configurations_) {
      if (configuration.highest_bin < lowest || !build_image(configuration, table)) {
        continue;
      }
      for (std::size_t row = 0; row < table.keys.size(); ++row) {
        const double* values = &table.values[row * columns_];
        if (const std::size_t bin = bin_of(weight_of(values)); bin >= lowest) {
          const std::size_t place = places[bin]++;
          table.keys[row].store(&result.determinants[place * 2 * vectors_.words], vectors_.words);
          std::copy_n(values, columns_, &result.values[place * columns_]);
          add_squares(values, weights);
        }
      }
    }
    return weights;
  }

  ExpansionView vectors_;
  LadderRequest request_;
  std::size_t columns_;
  int from_;  // the spin that is turned
  Team& team_;
  std::size_t ticks_ = 0;
  Buffer<Configuration> configurations_;
  Buffer<std::uint32_t> next_;
  std::vector<double> counts_ = std::vector<double>(kBins);
  // For each column. `skipped_` is the part of the source whose image was too large to be built.
  std::vector<double> image_weights_ = std::vector<double>(columns_);
  std::vector<double> source_weights_ = std::vector<double>(columns_);
  std::vector<double> skipped_ = std::vector<double>(columns_);
};

}  // namespace

// The tables are small, so two widths are enough.
LadderImage spin_ladder(const ExpansionView& vectors, const LadderRequest& request, Team& team) {
  return vectors.words == 1 ? Ladder<64>(vectors, request, team).run()
                            : Ladder<kMaxOrbitals>(vectors, request, team).run();
}

}  // namespace mcdfci
