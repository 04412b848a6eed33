// The block step of mCDFCI. The two schemes differ only in how coordinates are scored, where the
// next block comes from, and which updates of b are dropped.
#pragma once

#include <memory>

#include "descent/engine.hpp"
#include "descent/perturbation.hpp"
#include "descent/sampling.hpp"
#include "descent/selection.hpp"

namespace mcdfci {

template <int Bits>
class Descent final : public Engine {
 public:
  using Det = Determinant<Bits>;

  Descent(std::shared_ptr<const Hamiltonian> hamiltonian, bool paper_rules, Team team)
      : hamiltonian_(std::move(hamiltonian)), paper_rules_(paper_rules), team_(std::move(team)) {}

  void load(const ExpansionView& start, const double* products, std::size_t block_size) override {
    begin(start);
    Iterate<Bits>& it = *iterate_;
    const std::size_t roots = start.columns;
    for (std::size_t first = 0; first < start.size; first += block_size) {
      add_members(start, first, std::min(block_size, start.size - first));
      if (products == nullptr) {
        multiply_block(first);
        couplings_->scatter(&it.c[first * roots], roots, it.b.data(), team_);
      }
    }
    for (std::size_t at = 0; products != nullptr && at < start.size * roots; ++at) {
      it.b[at] = products[at] - hamiltonian_->shift() * it.c[at];
    }
    measure_frame(start.size);
    const Matrix<double> rotation = ritz_rotation(it.frame).template as<double>();
    transform_rows(it.c.data(), start.size, rotation, team_);
    transform_rows(it.b.data(), start.size, rotation, team_);
    measure_frame(start.size);
    it.committed = start.size;
  }

  void inspect(const ExpansionView& start, const std::vector<double>& energies) override {
    constexpr std::size_t kBlock = 65536;
    begin(start);
    for (std::size_t first = 0; first < start.size; first += kBlock) {
      add_members(start, first, std::min(kBlock, start.size - first));
    }
    Frame& frame = iterate_->frame;
    frame.cc = frame.cb = frame.gamma;
    for (int root = 0; root < start.columns; ++root) {
      frame.cb(root, root) = energies[root] - hamiltonian_->shift();
    }
    iterate_->committed = start.size;
  }

  void compress(double tau) override {
    const Iterate<Bits>& it = *iterate_;
    if (!externals_) {
      externals_ = std::make_unique<ExternalSet<Bits>>(*hamiltonian_, it.set.basis(), it.roots(),
                                                       team_.threads());
      externals_->limit_memory(table_limit_, scorer(), team_);
    }
    tau_ = tau;
    externals_->clear(team_);
    constexpr std::size_t kBatch = 65536;
    const Scorer judge = scorer();
    for (std::size_t first = 0; first < it.size(); first += kBatch) {
      externals_->spread(&it.set[first], &it.c[first * it.roots()],
                         std::min(kBatch, it.size() - first), judge, {tau, false}, team_);
    }
    queue_.clear();
  }

  void set_tau(double tau) override { tau_ = tau; }

  void limit_table(std::size_t bytes) override {
    table_limit_ = bytes;
    if (externals_) {
      externals_->limit_memory(bytes, scorer(), team_);
    }
  }

  void finish() override {
    externals_.reset();
    couplings_.reset();
    matrix_ = {};
    queue_ = {};
  }

  Survey survey(const SurveyRequest& request) override {
    weights_ = request.weights;
    grow_ = request.grow;
    const Scorer judge = scorer();
    Survey survey;
    auto chosen = select_globally(*iterate_, externals(), judge, request, survey, team_);
    if (request.count > 0) {
      queue_ = std::move(chosen);
    }
    survey.queued = queue_.size();
    survey.last_score = queue_.empty() ? 0 : queue_.front().score;
    for (const Candidate<Bits>& candidate : queue_) {
      survey.last_score = std::min<double>(survey.last_score, candidate.score);
    }
    const std::size_t stride = queue_.size() / 64 + 1;
    for (std::size_t at = 0; at < queue_.size(); at += stride) {
      survey.mean_gap += judge.gap(0, hamiltonian_->diagonal(queue_[at].determinant)) /
                         static_cast<double>(Team::pieces(queue_.size(), stride));
    }
    return survey;
  }

  void advance(std::size_t block_size, std::size_t steps, double relative_tolerance,
               double step_tolerance) override {
    for (std::size_t taken = 0; taken < steps && !queue_.empty(); ++taken) {
      // The best of the queue move to its end, and are taken from there.
      const std::size_t k = std::min(block_size, queue_.size());
      std::nth_element(queue_.rbegin(), queue_.rbegin() + (k - 1), queue_.rend());
      std::vector<Candidate<Bits>> block(queue_.end() - k, queue_.end());
      queue_.resize(queue_.size() - k);
      if (paper_rules_) {
        std::sort(block.begin(), block.end());
      }
      step(block, relative_tolerance);
      if (paper_rules_) {
        queue_ = select_nearby(*iterate_, *couplings_, grow_ ? externals() : nullptr, scorer(),
                               block_size, team_);
      }
      team_.poll();
      if (mean_step_ < step_tolerance) {
        break;
      }
    }
  }

  void relax(std::size_t count, bool heaviest, double relative_tolerance) override {
    queue_.clear();
    step(select_members(*iterate_, scorer(), count, heaviest), relative_tolerance);
  }

  SampledGains sample(std::size_t columns, double cutoff, std::uint64_t seed) override {
    if (!externals_) {
      throw std::logic_error("sample() needs compress() first");
    }
    const Scorer judge = scorer();
    return GainSampler<Bits>(*hamiltonian_, *iterate_, *externals_, judge, team_)
        .run(columns, cutoff, seed);
  }

  std::vector<double> second_order(double cutoff, std::size_t bytes, unsigned passes) override {
    return second_order_sum(*hamiltonian_, *iterate_, scorer(), cutoff, bytes, passes, team_);
  }

  EngineStatus status() const override {
    EngineStatus status;
    const Iterate<Bits>& it = *iterate_;
    status.energies = it.frame.energies();
    for (double& energy : status.energies) {
      energy += hamiltonian_->shift();
    }
    status.size = it.size();
    status.determinants = determinants_;
    for (std::size_t index = it.size(); index < it.set.size(); ++index) {
      status.determinants -= multiplicity(it.set[index]);
    }
    status.steps = steps_;
    status.columns = columns_;
    status.queued = queue_.size();
    status.links = links_;
    if (externals_) {
      status.table_updates = externals_->updates();
      status.table_entries = externals_->map().size();
      status.table_bytes = externals_->map().bytes();
      status.evictions = externals_->evictions();
    }
    status.mean_step = mean_step_;
    status.parallel_regions = team_.regions();
    status.parallel_seconds = team_.parallel_seconds();
    return status;
  }

  void store(std::size_t count, std::uint64_t* determinants, double* values,
             double* products) const override {
    const Iterate<Bits>& it = *iterate_;
    const std::size_t roots = it.roots();
    const std::size_t words = hamiltonian_->words();
    const Matrix<double> gamma = it.frame.gamma.template as<double>();
    for (std::size_t index = 0; index < count; ++index) {
      it.set[index].store(determinants + 2 * words * index, words);
      gamma.apply(&it.c[index * roots], values + index * roots);
      if (products != nullptr) {
        gamma.apply(&it.b[index * roots], products + index * roots);
        for (std::size_t at = index * roots; at < (index + 1) * roots; ++at) {
          products[at] += hamiltonian_->shift() * values[at];
        }
      }
    }
  }

 private:
  Scorer scorer() const {
    return {iterate_->frame, weights_, hamiltonian_->energy_scale(), paper_rules_};
  }
  const ExternalSet<Bits>* externals() const { return externals_.get(); }
  std::size_t multiplicity(const Det& name) const {
    return iterate_->set.basis().parity == 0 || name.closed_shell() ? 1 : 2;
  }

  void begin(const ExpansionView& start) {
    iterate_.reset(new Iterate<Bits>{
        // NOLINT(modernize-make-unique): an aggregate
        {hamiltonian_->electrons(0), hamiltonian_->electrons(1), {start.parity}},
        {},
        {},
        {},
        {Matrix<Quad>::identity(start.columns), {}, {}}});
    couplings_ = std::make_unique<Couplings<Bits>>(team_.threads());
    weights_.resize(start.columns, 1);
    determinants_ = 0;
    magnification_ = 1;
  }

  void measure_frame(std::size_t size) {
    Iterate<Bits>& it = *iterate_;
    it.frame.cc = inner_products(it.c.data(), it.c.data(), size, it.roots(), team_);
    it.frame.cb = inner_products(it.c.data(), it.b.data(), size, it.roots(), team_);
  }

  // The block_ is made members with zero coefficients, from `first_new` on. Sets ids_, and the
  // diagonal of the block matrix.
  void admit(std::size_t first_new) {
    Iterate<Bits>& it = *iterate_;
    const std::size_t k = block_.size();
    const std::size_t first = it.set.size();
    const std::size_t size = first + k - first_new;
    it.c.resize(size * it.roots(), 0);
    it.b.resize(size * it.roots(), 0);
    it.diagonal.resize(size);
    members_.resize(first_new);
    for (std::size_t index = first; index < size; ++index) {
      members_.push_back(index);
    }
    it.set.identify(block_.data(), k, ids_, team_);
    it.set.append(block_.data() + first_new, ids_.data() + first_new, k - first_new, team_);
    for (std::size_t place = first_new; place < k; ++place) {
      determinants_ += multiplicity(block_[place]);
    }
    matrix_.diagonal.resize(k);
    team_.for_ranges(k, 1024, [&](std::size_t begin, std::size_t end) {
      for (std::size_t place = begin; place < end; ++place) {
        if (place >= first_new) {
          it.diagonal[members_[place]] = hamiltonian_->diagonal(block_[place]);
        }
        matrix_.diagonal[place] = it.diagonal[members_[place]];
      }
    });
  }

  void add_members(const ExpansionView& start, std::size_t first, std::size_t count) {
    block_.clear();
    for (std::size_t index = first; index < first + count; ++index) {
      block_.push_back(Det::load(start.determinants + 2 * index * start.words, start.words));
    }
    admit(0);
    std::copy_n(start.values + first * start.columns, count * start.columns,
                &iterate_->c[first * start.columns]);
    team_.poll();
  }

  std::vector<double> gather() {
    const Iterate<Bits>& it = *iterate_;
    std::vector<double> outer = couplings_->gather(*hamiltonian_, it.set, ids_, members_,
                                                   it.c.data(), it.roots(), matrix_, team_);
    links_ += couplings_->size();
    return outer;
  }

  // Sets b on a block of consecutive members, from `first` on, to H c over the set as it is.
  void multiply_block(std::size_t first) {
    Iterate<Bits>& it = *iterate_;
    const std::size_t roots = it.roots();
    const std::vector<double> outer = gather();
    const double* c = &it.c[first * roots];
    team_.for_ranges(block_.size(), 512, [&](std::size_t begin, std::size_t end) {
      for (std::size_t at = begin * roots; at < end * roots; ++at) {
        it.b[first * roots + at] =
            outer[at] + matrix_.row_times<double>(at / roots, c + at % roots, roots);
      }
    });
  }

  // Revisits come first in the block, then the new determinants; each kind keeps its order.
  std::size_t arrange(const std::vector<Candidate<Bits>>& block) {
    block_.clear();
    members_.clear();
    for (const bool fresh : {false, true}) {
      for (const Candidate<Bits>& candidate : block) {
        if ((candidate.index == Candidate<Bits>::kNew) == fresh) {
          block_.push_back(candidate.determinant);
          if (!fresh) {
            members_.push_back(candidate.index);
          }
        }
      }
    }
    return members_.size();
  }

  void step(const std::vector<Candidate<Bits>>& block, double relative_tolerance) {
    Iterate<Bits>& it = *iterate_;
    const std::size_t roots = it.roots();
    admit(arrange(block));
    // b on the block is gathered afresh: a new determinant's stored b is compressed, and would
    // make the energy drift from the Rayleigh quotient.
    std::vector<double> outer = gather();
    std::vector<double> c(block_.size() * roots);
    for (std::size_t place = 0; place < block_.size(); ++place) {
      std::copy_n(&it.c[members_[place] * roots], roots, &c[place * roots]);
    }
    Step result = line_search(it.frame, matrix_, std::move(c), std::move(outer),
                              {relative_tolerance, hamiltonian_->energy_scale()}, team_);
    const double growth = result.growth;
    commit(result);

    const Scorer judge = scorer();
    track_step(result.change, judge);
    if (externals_) {
      if (result.flush) {
        externals_->transform(*result.flush, team_);
      }
      externals_->spread(block_.data(), result.change.data(), block_.size(), judge,
                         {tau_, paper_rules_}, team_);
    }
    // Scaling up a small remainder scales up its rounding errors too.
    constexpr double kMostMagnification = 100;
    magnification_ *= result.flush ? std::max({1.0, growth, result.flush->largest()}) : 1;
    if (magnification_ > kMostMagnification) {
      recompute_products();
    }
  }

  void commit(Step& result) {
    Iterate<Bits>& it = *iterate_;
    const std::size_t roots = it.roots();
    const Team::Shield shield(team_);
    if (result.flush) {
      transform_rows(it.c.data(), it.set.size(), *result.flush, team_);
      transform_rows(it.b.data(), it.set.size(), *result.flush, team_);
    }
    couplings_->scatter(result.change.data(), roots, it.b.data(), team_);
    for (std::size_t place = 0; place < block_.size(); ++place) {
      std::copy_n(&result.c[place * roots], roots, &it.c[members_[place] * roots]);
      std::copy_n(&result.b[place * roots], roots, &it.b[members_[place] * roots]);
    }
    it.frame = std::move(result.frame);
    it.committed = it.set.size();
    ++steps_;
    columns_ += block_.size();
  }

  void track_step(const std::vector<double>& change, const Scorer& judge) {
    constexpr double kDecay = 0.99;
    double square = 0;
    for (std::size_t at = 0; at < change.size(); at += judge.roots()) {
      for (int root = 0; root < judge.roots(); ++root) {
        const double value = judge.actual(&change[at], root);
        square += value * value;
      }
    }
    const double norm = std::sqrt(square);
    mean_step_ = steps_ == 1 ? norm : kDecay * mean_step_ + (1 - kDecay) * norm;
  }

  // b = H c on the whole set, block by block, keeping the indices and the frame's gamma.
  void recompute_products() {
    constexpr std::size_t kBlock = 1024;
    Iterate<Bits>& it = *iterate_;
    const Team::Shield shield(team_);
    for (std::size_t first = 0; first < it.size(); first += kBlock) {
      block_.clear();
      members_.clear();
      for (std::size_t index = first; index < std::min(it.size(), first + kBlock); ++index) {
        block_.push_back(it.set[index]);
        members_.push_back(index);
      }
      admit(block_.size());
      multiply_block(first);
    }
    measure_frame(it.size());
    magnification_ = 1;
  }

  std::shared_ptr<const Hamiltonian> hamiltonian_;
  bool paper_rules_;
  Team team_;
  std::unique_ptr<Iterate<Bits>> iterate_;
  std::unique_ptr<ExternalSet<Bits>> externals_;
  double tau_ = 0;
  std::size_t table_limit_ = std::numeric_limits<std::size_t>::max() / 4;
  std::vector<double> weights_;
  bool grow_ = true;
  std::vector<Candidate<Bits>> queue_;

  // The present block.
  Buffer<Det> block_;
  Buffer<std::uint32_t> members_;
  Buffer<StringIds> ids_;
  BlockMatrix matrix_;
  std::unique_ptr<Couplings<Bits>> couplings_;

  std::size_t determinants_ = 0;
  std::size_t steps_ = 0;
  std::size_t columns_ = 0;
  std::size_t links_ = 0;
  double mean_step_ = 0;
  double magnification_ = 1;
};

}  // namespace mcdfci
