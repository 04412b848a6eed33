#include "dense/product.hpp"

#include <cmath>

namespace mcdfci::dense {
namespace {

// Vectors are multiplied together while they fit in the cache, since that fills the panels.
constexpr std::size_t kNumbersTogether = 1 << 16;
// Bands are tasks. Tall ones fill the panels; short ones stay in the cache and share out well.
constexpr std::size_t kTallestBand = 256;
constexpr std::size_t kShortestBand = 48;
constexpr std::size_t kPackingBand = 32;
// Below these, waking the threads costs more than it saves.
constexpr double kLeastThreadedWork = 1e6;
constexpr std::size_t kLeastThreadedNumbers = 20000;
// Packing a number, or moving it into a panel and back, in multiply-adds.
constexpr double kPackingWork = 40;
constexpr double kMovingWork = 6;

}  // namespace

// One product of a few vectors. Every number of the result is summed in one fixed order, however
// the rows are cut into bands and panels.
class SectorHamiltonian::Pass {
 public:
  Pass(const SectorHamiltonian& hamiltonian, std::size_t count, Team& team)
      : operators_(hamiltonian.operators_),
        layout_(hamiltonian.layout_),
        simd_(operators_.simd()),
        alpha_(operators_.spin(0)),
        beta_(operators_.spin(1)),
        diagonal_(hamiltonian.diagonal()),
        packing_(layout_.bands(kPackingBand)),
        count_(count),
        span_(layout_.unpacked_size()),
        threaded_(hamiltonian.work() * static_cast<double>(count) > kLeastThreadedWork),
        team_(team) {
    for (const Block& block : layout_.blocks()) {
      longest_ = std::max({longest_, block.stride, halved() ? 0 : block.rows});
    }
    operators_.coefficients.resize(count * span_);
    operators_.images.resize(count * span_);
    operators_.panels.resize(std::max<std::size_t>(operators_.panels.size(), team.threads()));
  }

  void run(const double* const* vectors, double* const* images) {
    unpack(vectors);
    const std::size_t share =
        team_.threads() == 1 ? kTallestBand : alpha_.strings.size() / (4 * team_.threads()) + 1;
    const std::vector<Band> bands = layout_.bands(std::clamp(share, kShortestBand, kTallestBand));
    for_batches(beta_.off_diagonal, [&](bool first) {
      for_bands(bands, threaded_,
                [&](const Band& band, int worker) { add_beta(band, first, worker); });
    });
    if (!halved()) {
      for_batches(alpha_.off_diagonal, [&](bool /*first*/) { add_alpha(); });
    }
    for (std::size_t batch = 0; batch < operators_.batches(halved()); ++batch) {
      if (batch > 0) {
        team_.poll_together();
      }
      const Range<PairOperator> pairs = operators_.batch(halved(), batch, team_);
      for_bands(bands, threaded_, [&](const Band& band, int worker) {
        for (const PairOperator& pair : pairs) {
          add_pair(band, pair, worker);
          add_exchanges(band, pair.p, pair.q, operators_.elements().spin_penalty());
        }
      });
    }
    pack(vectors, images, [&](std::size_t at) { return diagonal_[at]; });
  }

  // S- S+ = N(beta) - sum over p, q of E_pq(alpha) E_qp(beta)
  void exchange_spins(const double* vector, double* image) {
    unpack(&vector);
    for_bands(packing_, large(), [&](const Band& band, int /*worker*/) {
      const Block& block = *band.block;
      for (std::size_t row = band.begin; row < band.end; ++row) {
        for (std::size_t column = 0; column < block.columns; ++column) {
          const StringPair strings = layout_.determinant(block, row, column);
          const double lone = count_bits(strings[1] & ~strings[0]) * (halved() ? 0.5 : 1);
          target(0)[block.at(row, column)] = lone * source(0)[block.at(row, column)];
        }
      }
      for (int p = 0; p < alpha_.strings.norb(); ++p) {
        for (int q = 0; q < p; ++q) {
          add_exchanges(band, p, q, 1);
        }
      }
    });
    pack(&vector, &image, [](std::size_t /*at*/) { return 0.0; });
  }

 private:
  // Collects rows until they fill a panel, and then applies a beta operator to them.
  class Panel {
   public:
    Panel(const Pass& pass, const SparseRowsView& matrix, std::size_t columns, int worker)
        : simd_(pass.simd_),
          matrix_(matrix),
          length_(padded(columns)),
          panel_(pass.panel(worker)),
          spare_row_(panel_ + kPanel * pass.longest_) {}

    void add(const Lane& lane) {
      lanes_[filled_++] = lane;
      if (filled_ == kPanel) {
        flush();
      }
    }
    void flush() {
      if (filled_ > 0) {
        const std::size_t width = padded(filled_);
        std::fill(lanes_.data() + filled_, lanes_.data() + width,
                  Lane{lanes_[0].source, spare_row_, 0});
        simd_.gather(lanes_.data(), width, length_, panel_);
        simd_.multiply_to_lanes(matrix_, panel_, width, lanes_.data());
        filled_ = 0;
      }
    }

   private:
    const Simd& simd_;
    SparseRowsView matrix_;
    std::size_t length_;
    double* panel_;
    double* spare_row_;
    std::array<Lane, kPanel> lanes_;
    std::size_t filled_ = 0;
  };

  bool halved() const { return layout_.parity() != 0; }
  double* source(std::size_t k) const { return operators_.coefficients.data() + k * span_; }
  double* target(std::size_t k) const { return operators_.images.data() + k * span_; }
  double* panel(int worker) const {
    Buffer<double>& buffer = operators_.panels[worker];
    buffer.resize(std::max(buffer.size(), (kPanel + 1) * longest_), 0);
    return buffer.data();
  }

  template <class Body>
  void for_bands(const std::vector<Band>& bands, bool worthwhile, const Body& body) {
    team_.for_each(
        bands.size(), [&](std::size_t at, int worker) { body(bands[at], worker); }, worthwhile);
  }

  bool large() const { return count_ * span_ > kLeastThreadedNumbers; }

  void unpack(const double* const* vectors) {
    for_bands(packing_, large(), [&](const Band& band, int /*worker*/) {
      for (std::size_t k = 0; k < count_; ++k) {
        layout_.unpack(band, vectors[k], source(k));
      }
    });
  }

  // images = diagonal(function) * vectors + the packed targets
  template <class Diagonal>
  void pack(const double* const* vectors, double* const* images, const Diagonal& diagonal) {
    for_bands(packing_, large(), [&](const Band& band, int /*worker*/) {
      const std::size_t last = band.end - 1;
      const std::size_t length = layout_.row_length(*band.block, last);
      const std::size_t begin = layout_.row_start(*band.block, band.begin);
      const std::size_t end = length == 0 ? begin : layout_.row_start(*band.block, last) + length;
      for (std::size_t k = 0; k < count_; ++k) {
        for (std::size_t at = begin; at < end; ++at) {
          images[k][at] = diagonal(at) * vectors[k][at];
        }
        layout_.add_packed(band, target(k), images[k]);
      }
    });
  }

  static bool is_empty(const SparseRowsView& matrix) {
    return matrix.starts[0] == matrix.starts[matrix.rows];
  }

  Range<Hop> hops_into(const Band& band, int p, int q) const {
    const Range<Hop> all = alpha_.hops.into(band.block->alpha_label, p, q);
    const auto before = [](const Hop& hop, std::size_t row) { return hop.target < row; };
    return {std::lower_bound(all.first, all.last, band.begin, before),
            std::lower_bound(all.first, all.last, band.end, before)};
  }

  const Block* origin(const Band& band, int p, int q) const {
    return layout_.block(band.block->alpha_label ^ alpha_.strings.pair_label(p, q));
  }

  template <class Apply>
  void for_batches(SameSpinOperator& matrix, const Apply& apply) {
    for (std::size_t batch = 0; batch < matrix.batches(); ++batch) {
      if (batch > 0) {
        team_.poll_together();
      }
      matrix.load(batch, team_);
      apply(batch == 0);
    }
  }

  void add_beta(const Band& band, bool from_zero, int worker) const {
    const Block& block = *band.block;
    const auto [first, matrix] = beta_.off_diagonal.part(block.beta_label);
    Panel panel(*this, matrix, block.columns, worker);
    for (std::size_t k = 0; k < count_; ++k) {
      for (std::size_t row = band.begin; row < band.end; ++row) {
        std::fill_n(target(k) + block.at(row), from_zero ? block.stride : 0, 0);
        if (!is_empty(matrix)) {
          panel.add({source(k) + block.at(row), target(k) + block.at(row, first), 1});
        }
      }
    }
    panel.flush();
  }

  void add_alpha() {
    std::vector<Band> strips;  // of columns
    for (const Block& block : layout_.blocks()) {
      for (std::size_t column = 0; column < block.columns; column += kPanel) {
        strips.push_back({&block, column, std::min(column + kPanel, padded(block.columns))});
      }
    }
    for_bands(strips, threaded_, [&](const Band& strip, int worker) {
      const Block& block = *strip.block;
      const std::size_t width = strip.end - strip.begin;
      const auto [first, matrix] = alpha_.off_diagonal.part(block.alpha_label);
      double* copy = panel(worker);
      for (std::size_t k = 0; k < count_ && !is_empty(matrix); ++k) {
        for (std::size_t row = 0; row < block.rows; ++row) {
          std::copy_n(source(k) + block.at(row, strip.begin), width, copy + row * width);
        }
        simd_.multiply_to_rows(matrix, copy, width, target(k) + block.at(first, strip.begin),
                               block.stride);
      }
    });
  }

  void add_pair(const Band& band, const PairOperator& pair, int worker) const {
    const Block* from = origin(band, pair.p, pair.q);
    const SparseRowsView matrix =
        pair.beta.view(beta_.strings.first(band.block->beta_label), band.block->columns);
    if (from == nullptr || is_empty(matrix)) {
      return;
    }
    Panel panel(*this, matrix, from->columns, worker);
    const auto add_hops = [&](int p, int q) {
      for (const Hop& hop : hops_into(band, p, q)) {
        for (std::size_t k = 0; k < count_; ++k) {
          panel.add(
              {source(k) + from->at(hop.source), target(k) + band.block->at(hop.target), hop.sign});
        }
      }
    };
    add_hops(pair.p, pair.q);
    if (pair.p != pair.q) {
      add_hops(pair.q, pair.p);
    }
    panel.flush();
  }

  // The part of weight * S- S+ in which two electrons trade the orbitals p and q.
  void add_exchanges(const Band& band, int p, int q, double weight) const {
    if (weight != 0 && p != q && origin(band, p, q) != nullptr) {
      add_exchange(band, p, q, weight);
      if (!halved()) {
        add_exchange(band, q, p, weight);
      }
    }
  }

  // -weight * E_pq(alpha) E_qp(beta)
  void add_exchange(const Band& band, int p, int q, double weight) const {
    const Block* from = origin(band, p, q);
    const Range<Hop> returns = beta_.hops.into(band.block->beta_label, q, p);
    for (const Hop& hop : hops_into(band, p, q)) {
      const double factor = weight * hop.sign;
      for (std::size_t k = 0; k < count_; ++k) {
        const double* in = source(k) + from->at(hop.source);
        double* out = target(k) + band.block->at(hop.target);
        for (const Hop& back : returns) {
          out[back.target] -= factor * back.sign * in[back.source];
        }
      }
    }
  }

  Operators& operators_;
  const Layout& layout_;
  const Simd& simd_;
  SpinTables& alpha_;
  SpinTables& beta_;
  const double* diagonal_;
  std::vector<Band> packing_;
  std::size_t count_;
  std::size_t span_;
  std::size_t longest_ = 0;
  bool threaded_;
  Team& team_;
};

SectorHamiltonian::SectorHamiltonian(Operators& operators, int label, int parity, Team& team)
    : operators_(operators),
      layout_(operators.spin(0).strings, operators.spin(1).strings, label, parity) {
  build_diagonal(team);
  const double filling = 1.0 * operators.elements().electrons(0) / operators.elements().norb();
  const double pairs = static_cast<double>(operators.pair_entries(parity != 0)) /
                       static_cast<double>(operators.spin(1).strings.size());
  work_ = kPackingWork + 2 * filling * (1 - filling) * pairs + std::min(pairs, kMovingWork * 40);
  for (int spin = parity != 0 ? 1 : 0; spin < 2; ++spin) {
    work_ += operators.spin(spin).off_diagonal.entries_per_string();
  }
  work_ *= static_cast<double>(layout_.unpacked_size());
}

void SectorHamiltonian::build_diagonal(Team& team) {
  const Elements& elements = operators_.elements();
  const SpinTables& alpha = operators_.spin(0);
  const SpinTables& beta = operators_.spin(1);
  diagonal_.resize(length());
  const std::vector<Band> bands = layout_.bands(kPackingBand);
  const auto fill = [&](std::size_t task, int /*worker*/) {
    const Block& block = *bands[task].block;
    const std::size_t first = beta.strings.first(block.beta_label);
    for (std::size_t row = bands[task].begin; row < bands[task].end; ++row) {
      const std::size_t own = alpha.strings.first(block.alpha_label) + row;
      const std::size_t columns = layout_.row_length(block, row);
      std::array<double, kMostOrbitals> field{};
      for (int q = 0; columns > 0 && q < elements.norb(); ++q) {
        for_each_bit(alpha.strings[own], [&](int p) { field[q] += elements.repulsion(p, q); });
      }
      const std::size_t start = layout_.row_start(block, row);
      for (std::size_t column = 0; column < columns; ++column) {
        double energy = alpha.energies[own] + beta.energies[first + column];
        for_each_bit(beta.strings[first + column], [&](int q) { energy += field[q]; });
        diagonal_[start + column] = energy;
      }
    }
  };
  team.for_each(bands.size(), fill, size() > kLeastThreadedNumbers);
  double* end = diagonal_.data() + size();
  shift_ = size() == 0 ? 0 : *std::min_element(diagonal_.data(), end);
  std::for_each(diagonal_.data(), end, [shift = shift_](double& value) { value -= shift; });
  std::fill(end, diagonal_.end(), 0);
}

Buffer<double> SectorHamiltonian::submatrix(const std::vector<std::size_t>& functions,
                                            Team& team) const {
  const std::size_t count = functions.size();
  const std::size_t stride = row_stride(count);
  std::vector<StringPair> named(count);
  for (std::size_t at = 0; at < count; ++at) {
    named[at] = layout_.determinant(functions[at]);
  }
  Buffer<double> matrix;
  matrix.assign(count * stride, 0);
  const Elements& elements = operators_.elements();
  const auto weight = [](const StringPair& pair) { return pair[0] == pair[1] ? M_SQRT1_2 : 1; };
  const auto fill_row = [&](std::size_t row, int /*worker*/) {
    for (std::size_t column = 0; column <= row; ++column) {
      const StringPair& ket = named[column];
      double value = row == column ? diagonal_[functions[row]] : elements.between(named[row], ket);
      if (layout_.parity() != 0 && (row != column || ket[0] != ket[1])) {
        value += layout_.parity() * elements.between(named[row], {ket[1], ket[0]});
        value *= weight(named[row]) * weight(ket);
      }
      matrix[row * stride + column] = matrix[column * stride + row] = value;
    }
  };
  team.for_each(count, fill_row, count * count > kLeastThreadedNumbers);
  return matrix;
}

void SectorHamiltonian::multiply(const double* const* vectors, double* const* images,
                                 std::size_t count, Team& team) const {
  const std::size_t together = kNumbersTogether / (layout_.unpacked_size() + 1) + 1;
  for (std::size_t first = 0; first < count; first += together) {
    team.poll_together();
    Pass(*this, std::min(together, count - first), team).run(vectors + first, images + first);
  }
  for (std::size_t k = 0; k < count; ++k) {
    std::fill(images[k] + size(), images[k] + length(), 0);
  }
}

void SectorHamiltonian::exchange_spins(const double* vector, double* image, Team& team) const {
  Pass(*this, 1, team).exchange_spins(vector, image);
}

void SectorHamiltonian::release() {
  diagonal_ = {};
  operators_.coefficients = {};
  operators_.images = {};
}

}  // namespace mcdfci::dense
