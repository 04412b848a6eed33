// The block step of mCDFCI. Schemes differ only in their StepRules.
#pragma once

#include <memory>

#include "descent/block.hpp"
#include "descent/engine.hpp"
#include "descent/perturbation.hpp"
#include "descent/sampling.hpp"
#include "descent/schedule.hpp"
#include "descent/selection.hpp"

namespace mcdfci {

template <int Bits>
class Descent final : public Engine {
 public:
  using Det = Determinant<Bits>;

  Descent(std::shared_ptr<const Hamiltonian> hamiltonian, StepRules rules, Team team)
      : hamiltonian_(std::move(hamiltonian)),
        rules_(rules),
        team_(std::move(team)),
        schedule_(hamiltonian_->reference<Det>()) {}

  void load(const ExpansionView& start, const double* products, std::size_t block_size) override {
    begin(start);
    Iterate<Bits>& it = *iterate_;
    in_batches(start.size, block_size, [&](std::size_t first, std::size_t count) {
      add_members(start, first, count);
      if (products == nullptr) {
        block_->assign_members(first, count);
        block_->multiply();
        block_->scatter(block_->c());
      }
    });
    for (std::size_t at = 0; products != nullptr && at < it.b.size(); ++at) {
      it.b[at] = products[at] - hamiltonian_->shift() * it.c[at];
    }
    it.measure_frame(team_);
    const Matrix<double> rotation = ritz_rotation(it.frame).template as<double>();
    transform_rows(it.c.data(), start.size, rotation, team_);
    transform_rows(it.b.data(), start.size, rotation, team_);
    it.measure_frame(team_);
    count_members();
  }

  void inspect(const ExpansionView& start, const std::vector<double>& energies) override {
    constexpr std::size_t kBatch = 65536;
    begin(start);
    in_batches(start.size, kBatch,
               [&](std::size_t first, std::size_t count) { add_members(start, first, count); });
    Frame& frame = iterate_->frame;
    frame.cc = frame.cb = frame.gamma;
    for (int root = 0; root < start.columns; ++root) {
      frame.cb(root, root) = energies[root] - hamiltonian_->shift();
    }
    count_members();
  }

  void compress(double tau, Slice slice, std::size_t entries) override {
    if (!externals_) {
      externals_ = std::make_unique<ExternalSet<Bits>>(*hamiltonian_, iterate_->set.basis(),
                                                       iterate_->roots(), team_);
      externals_->limit_memory(table_limit_, scorer(), team_);
    }
    externals_->clear(entries / team_.ranks().size(), team_);
    slice_ = slice;
    tau_ = tau;
    spread_members({tau});
  }

  void sharpen(double least) override {
    if (!externals_ || !(least < tau_)) {
      throw std::logic_error("sharpen() needs compress() with a larger tau first");
    }
    Compression band{least};
    band.stored_above = tau_;
    spread_members(band);
  }

  void set_tau(double tau) override { tau_ = tau; }

  void limit_table(std::size_t bytes) override {
    table_limit_ = bytes;
    if (externals_) {
      externals_->limit_memory(bytes, scorer(), team_);
      count_entries();
    }
  }

  void finish() override {
    externals_.reset();
    block_.reset();
    schedule_.release();
  }

  Survey survey(const SurveyRequest& request) override {
    weights_ = request.weights;
    grow_ = request.grow;
    const Scorer judge = scorer();
    Survey survey;
    // Scores fall slowly, so the last sweep tells which are not worth listing. A guess that proves
    // too high costs another sweep, and changes no result.
    const auto least = static_cast<float>(request.least_score);
    for (const float share : {1 / 4.0F, 1 / 64.0F, 0.0F}) {
      const float floor = std::max(least, share * last_score_);
      const auto lists = sweep(*iterate_, externals(), judge, request, floor, survey, team_);
      if (request.count > 0) {
        schedule_.refill().assign(lists, request.count, team_);
      }
      if (schedule_.size() >= request.count || floor == least) {
        break;
      }
    }
    survey.queued = schedule_.size();
    if (request.count > 0) {
      survey.last_score = last_score_ = schedule_.queue().last_score();
      survey.mean_gap = mean_gap(judge);
    }
    return survey;
  }

  void advance(std::size_t block_size, std::size_t steps, double relative_tolerance,
               double step_tolerance) override {
    for (std::size_t taken = 0; taken < steps && !schedule_.empty(); ++taken) {
      const Candidates<Bits> chosen = schedule_.take(block_size, iterate_->set.basis(), team_);
      noted_score_ = chosen[chosen.size() - 1].score / 16;
      step(chosen, relative_tolerance);
      if (rules_.choose_nearby) {
        queue_nearby(block_size);
      }
      if (totals_.mean_step < step_tolerance) {
        break;
      }
    }
    count_entries();
  }

  void relax(std::size_t count, bool heaviest, double relative_tolerance) override {
    const Iterate<Bits>& it = *iterate_;
    const Scorer judge = scorer();
    schedule_.clear();
    const auto weight = [&](std::size_t index) {
      return heaviest || index < count ? judge.largest(&it.c[index * it.roots()]) : -1;
    };
    const Buffer<Candidate<Bits>> chosen = best_members(
        it, heaviest ? count : team_.ranks().total(std::min(count, it.size())), weight, team_);
    step({chosen.data(), chosen.size()}, relative_tolerance);
    count_entries();
  }

  SampledGains sample(const SampleRequest& request) override {
    const Scorer judge = scorer();
    return GainSampler<Bits>(*hamiltonian_, *iterate_, compressed(), tau_, slice_, judge, request,
                             team_)
        .run();
  }

  StoredTerms stored_second_order() override {
    return mcdfci::stored_second_order(compressed(), scorer(), team_);
  }

  EngineStatus status() const override {
    EngineStatus status = totals_;
    status.energies = energies_;
    for (double& energy : status.energies) {
      energy += hamiltonian_->shift();
    }
    status.own_size = iterate_->size();
    status.own_strings = iterate_->set.string_count();
    status.queued = schedule_.size();
    status.own_table_bytes = externals_ ? externals_->map().bytes() : 0;
    return status;
  }

  void store(std::size_t count, std::uint64_t* determinants, double* values,
             double* products) const override {
    const Iterate<Bits>& it = *iterate_;
    const std::size_t roots = it.roots();
    const std::size_t words = hamiltonian_->words();
    const Matrix<double> gamma = it.frame.gamma.template as<double>();
    const auto store_row = [&](std::size_t index) {
      it.set[index].store(determinants + 2 * words * index, words);
      gamma.apply(&it.c[index * roots], values + index * roots);
      if (products != nullptr) {
        gamma.apply(&it.b[index * roots], products + index * roots);
        for (std::size_t at = index * roots; at < (index + 1) * roots; ++at) {
          products[at] += hamiltonian_->shift() * values[at];
        }
      }
    };
    // A team of its own, which no deadline or signal stops.
    Team(team_.threads()).for_ranges(count, 16384, [&](std::size_t begin, std::size_t end) {
      for (; begin < end; ++begin) {
        store_row(begin);
      }
    });
  }

 private:
  Scorer scorer() const {
    return {iterate_->frame, energies_, weights_, hamiltonian_->energy_scale(),
            rules_.score_by_gradient};
  }
  const ExternalSet<Bits>* externals() const { return externals_.get(); }
  const ExternalSet<Bits>& compressed() const {
    if (!externals_) {
      throw std::logic_error("this needs compress() first");
    }
    return *externals_;
  }

  void begin(const ExpansionView& start) {
    iterate_ = std::make_unique<Iterate<Bits>>(SpinFlip{start.parity}, start.columns);
    block_ = std::make_unique<Block<Bits>>(*hamiltonian_, *iterate_, team_);
    weights_.resize(start.columns, 1);
  }

  // Calls work(first, count) over this rank's `size` items, in step with the other ranks, for about
  // `batch` of all ranks' items at a time.
  template <class Work>
  void in_batches(std::size_t size, std::size_t batch, Work&& work) {
    const std::size_t share = Team::pieces(batch, team_.ranks().size());
    for (std::size_t first = 0; team_.poll_together(first < size);
         first = std::min(size, first + share)) {
      work(first, std::min(share, size - first));
    }
  }

  void add_members(const ExpansionView& start, std::size_t first, std::size_t count) {
    Buffer<Det> fresh;
    for (std::size_t index = first; index < first + count; ++index) {
      fresh.push_back(Det::load(start.determinants + 2 * index * start.words, start.words));
      if (!team_.ranks().owns(fresh.end()[-1])) {
        throw std::invalid_argument("a start vector holds a determinant of another rank");
      }
    }
    iterate_->admit(fresh, *hamiltonian_, team_);
    std::copy_n(start.values + first * start.columns, count * start.columns,
                iterate_->c.data() + first * start.columns);
  }

  void count_members() {
    Iterate<Bits>& it = *iterate_;
    it.committed = it.set.size();
    energies_ = it.frame.energies();
    std::size_t determinants = 0;
    for (std::size_t index = 0; index < it.size(); ++index) {
      determinants += it.set.basis().multiplicity(it.set[index]);
    }
    totals_.size = team_.ranks().total(it.size());
    totals_.determinants = team_.ranks().total(determinants);
  }

  void count_entries() {
    if (externals_) {
      std::vector<double> counts{static_cast<double>(externals_->map().size()),
                                 static_cast<double>(externals_->evictions())};
      team_.ranks().sum(counts);
      totals_.table_entries = static_cast<std::size_t>(counts[0]);
      totals_.evictions = static_cast<std::size_t>(counts[1]);
    }
  }

  // Over a hundred or so of the queue, chosen by their hash.
  double mean_gap(const Scorer& judge) const {
    std::uint64_t mask = 0;
    while (mask < schedule_.size() / 256) {
      mask = 2 * mask + 1;
    }
    std::vector<double> sums(2, 0);
    for (const Candidate<Bits>& candidate : schedule_.queue().own()) {
      if ((candidate.determinant.hash() >> 20 & mask) == 0) {
        sums[0] += judge.gap(0, hamiltonian_->diagonal(candidate.determinant));
        ++sums[1];
      }
    }
    team_.ranks().sum(sums);
    return sums[1] > 0 ? sums[0] / sums[1] : judge.floor();
  }

  // Only entries near the scores of the last block were noted. If too few turn out that good, a
  // change of zero notes them all, so the guess affects no result.
  void queue_nearby(std::size_t count) {
    const Scorer judge = scorer();
    const auto select = [&] {
      return select_nearby(*iterate_, block_->couplings(), grow_ ? externals() : nullptr, judge,
                           count, team_);
    };
    std::vector<Candidate<Bits>> best = select();
    const std::size_t certain = std::count_if(
        best.begin(), best.end(), [&](const auto& item) { return item.score >= noted_score_; });
    if (grow_ && externals_ && team_.ranks().total(certain) < count) {
      noted_score_ = 0;
      spread_block(std::vector<double>(block_->size() * iterate_->roots(), 0), judge);
      best = select();
    }
    schedule_.refill().assign(best, count, team_.ranks());
  }

  void step(Candidates<Bits> chosen, double relative_tolerance) {
    const auto growth = block_->assign(chosen);
    // b on the block is gathered afresh: a new determinant's stored b is compressed, and would
    // make the energy drift from the Rayleigh quotient.
    block_->gather(relative_tolerance == 0);
    Step result = line_search(iterate_->frame, block_->matrix(), block_->c(), block_->outer(),
                              {relative_tolerance, hamiltonian_->energy_scale()}, team_);
    team_.poll_together();  // from here on, all ranks take the step or none does
    commit(result, growth);

    const Scorer judge = scorer();
    track_step(result.change, judge);
    if (externals_) {
      if (result.flush) {
        externals_->transform(*result.flush, team_);
      }
      spread_block(result.change, judge);
    }
    // Scaling up a small remainder scales up its rounding errors too.
    constexpr double kMostMagnification = 100;
    magnification_ *= result.flush ? std::max({1.0, result.growth, result.flush->largest()}) : 1;
    if (magnification_ > kMostMagnification) {
      recompute_products();
    }
  }

  void commit(Step& result, typename Block<Bits>::Growth growth) {
    Iterate<Bits>& it = *iterate_;
    const std::size_t roots = it.roots();
    const Team::Shield shield(team_);
    if (result.flush) {
      transform_rows(it.c.data(), it.set.size(), *result.flush, team_);
      transform_rows(it.b.data(), it.set.size(), *result.flush, team_);
    }
    block_->scatter(result.change);
    block_->for_each_own([&](std::size_t place, std::size_t index) {
      for (std::size_t root = 0; root < roots; ++root) {
        it.c[index * roots + root] = result.c[place * roots + root];
        it.b[index * roots + root] = result.b[place * roots + root];
      }
    });
    it.frame = std::move(result.frame);
    energies_ = it.frame.energies();
    it.committed = it.set.size();
    totals_.determinants += growth.determinants;
    totals_.size += growth.size;
    ++totals_.steps;
    totals_.columns += block_->size();
    totals_.links += block_->links();
  }

  void spread_members(Compression rule) {
    const Iterate<Bits>& it = *iterate_;
    rule.slice = slice_;
    externals_->spread(it.set.data(), it.c.data(), it.size(), scorer(), rule, team_);
    externals_->release_lists();  // steps need far less, and the engine may now wait for others
    schedule_.clear();
    count_entries();
  }

  // Each rank walks the columns of its own members.
  void spread_block(const std::vector<double>& change, const Scorer& judge) {
    const Compression rule{tau_, rules_.exact_once_stored, noted_score_};
    if (team_.ranks().alone()) {
      externals_->spread(block_->data(), change.data(), block_->size(), judge, rule, team_);
      return;
    }
    const std::size_t roots = iterate_->roots();
    std::vector<Det> sources;
    std::vector<double> own;
    for (std::size_t place = 0; place < block_->size(); ++place) {
      if (block_->is_own(place)) {
        sources.push_back(block_->data()[place]);
        own.insert(own.end(), &change[place * roots], change.data() + (place + 1) * roots);
      }
    }
    externals_->spread(sources.data(), own.data(), sources.size(), judge, rule, team_);
  }

  void track_step(const std::vector<double>& change, const Scorer& judge) {
    constexpr double kDecay = 0.99;
    constexpr std::size_t kGrain = 2048;
    std::vector<double> squares(Team::pieces(block_->size(), kGrain));
    const Team::Shield shield(team_);
    team_.for_ranges(block_->size(), kGrain, [&](std::size_t begin, std::size_t end) {
      double square = 0;
      for (std::size_t place = begin; place < end; ++place) {
        for (int root = 0; root < judge.roots(); ++root) {
          const double value = judge.actual(&change[place * judge.roots()], root);
          square += value * value;
        }
      }
      squares[begin / kGrain] = square;
    });
    const double norm = std::sqrt(std::accumulate(squares.begin(), squares.end(), 0.0));
    totals_.mean_step =
        totals_.steps == 1 ? norm : kDecay * totals_.mean_step + (1 - kDecay) * norm;
  }

  // b = H c on the whole set, block by block, keeping the indices and the frame's gamma. Only
  // rounding errors change, so it may be abandoned after any block.
  void recompute_products() {
    constexpr std::size_t kBlock = 1024;
    in_batches(iterate_->size(), kBlock, [&](std::size_t first, std::size_t count) {
      block_->assign_members(first, count);
      block_->multiply();
    });
    const Team::Shield shield(team_);
    iterate_->measure_frame(team_);
    energies_ = iterate_->frame.energies();
    magnification_ = 1;
  }

  std::shared_ptr<const Hamiltonian> hamiltonian_;
  StepRules rules_;
  Team team_;
  std::unique_ptr<Iterate<Bits>> iterate_;
  std::unique_ptr<ExternalSet<Bits>> externals_;
  std::vector<double> energies_;  // the frame's, which take the cube of the roots to compute
  double tau_ = 0;
  Slice slice_;
  std::size_t table_limit_ = std::numeric_limits<std::size_t>::max() / 4;
  std::vector<double> weights_;
  bool grow_ = true;
  Schedule<Bits> schedule_;
  float last_score_ = 0;
  float noted_score_ = 0;
  std::unique_ptr<Block<Bits>> block_;
  EngineStatus totals_;  // its counts over all ranks
  double magnification_ = 1;
};

}  // namespace mcdfci
