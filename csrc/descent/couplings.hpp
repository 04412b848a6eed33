// The elements of H between one block and the variational set. They are found once, serve the
// gather before the line search and the scatter after it, and are then dropped.
#pragma once

#include <numeric>
#include <vector>

#include "search/block_matrix.hpp"
#include "space/elements.hpp"
#include "support/prefetch.hpp"

namespace mcdfci {

template <int Bits>
class Couplings {
 public:
  explicit Couplings(int threads) : search_(threads), workers_(threads) {
    while (threads > 1 && (bins_ < threads || (bins_ % threads != 0 && bins_ < 4 * threads))) {
      bins_ *= 2;
    }
    for (Worker& worker : workers_) {
      worker.outside.resize(bins_);
    }
  }

  // `members` are the block's indices in the set. Returns H c summed over the determinants outside
  // the block (k x S), and fills the off-diagonal part of `matrix`.
  std::vector<double> gather(const Hamiltonian& hamiltonian, const VariationalSet<Bits>& set,
                             const Buffer<StringIds>& ids, const Buffer<std::uint32_t>& members,
                             const double* c, int roots, BlockMatrix& matrix, Team& team) {
    search_.plan(set, ids, team);
    in_block_.assign(set.size() / 64 + 1, 0);
    place_in_block_.resize(set.size());
    for (std::uint32_t place = 0; place < members.size(); ++place) {
      in_block_[members[place] / 64] |= std::uint64_t{1} << (members[place] % 64);
      place_in_block_[members[place]] = place;
    }
    sums_.assign(search_.part_count() * roots, 0);
    inside_counts_.assign(search_.part_count(), 0);
    for (Worker& worker : workers_) {
      worker.inside.clear();
      for (Bin& bin : worker.outside) {
        bin.links.clear();
      }
    }
    task_workers_.resize(search_.task_count());
    spans_.resize(search_.task_count() * (bins_ + 1));
    team.for_each(search_.task_count(), [&](std::size_t task, int worker) {
      if (roots == 1) {
        run_task<1>(hamiltonian, c, roots, task, worker);
      } else {
        run_task<0>(hamiltonian, c, roots, task, worker);
      }
    });
    assemble(members.size(), matrix, team);
    return add_parts(members.size(), roots, team);
  }

  // b += H change, on the determinants outside the block. Each bin has one owner, and each
  // determinant gets its terms in task order however many bins there are.
  void scatter(const double* change, int roots, double* b, Team& team) {
    const auto scatter_bin = [&](std::size_t bin, int /*worker*/) {
      for (std::size_t task = 0; task < task_workers_.size(); ++task) {
        const Span span = spans_[task * (bins_ + 1) + bin];
        const Link* links = workers_[task_workers_[task]].outside[bin].links.data();
        if (roots == 1) {
          scatter_span<1>(links, span, change, roots, b);
        } else {
          scatter_span<0>(links, span, change, roots, b);
        }
      }
    };
    team.for_each(bins_, scatter_bin, task_workers_.size() > 2);
  }

  // Calls visit(index) for the determinants outside the block that it is coupled to, with repeats.
  template <class Visit>
  void for_each_neighbour(Visit&& visit) const {
    for (const Worker& worker : workers_) {
      for (const Bin& bin : worker.outside) {
        for (const Link& link : bin.links) {
          visit(link.target);
        }
      }
    }
  }

  // How many elements the last block had.
  std::size_t size() const {
    std::size_t total = 0;
    for (const Span& span : spans_) {
      total += span.end - span.begin;
    }
    return total;
  }

 private:
  // Outside the block: from a place in the block to an index in the set. Inside: from a part of
  // the search to a place in the block.
  struct Link {
    std::uint32_t source;
    std::uint32_t target;
    double element;
  };
  struct Span {
    std::size_t begin;
    std::size_t end;
  };
  struct alignas(64) Bin {
    Buffer<Link> links;
  };
  struct alignas(64) Worker {
    Buffer<Link> inside;
    std::vector<Bin> outside;
  };

  // Roots is the number of roots if that is known when compiling, else 0.
  template <int Roots>
  struct Sink {
    const double* c;
    const std::uint64_t* in_block;
    const std::uint32_t* place_in_block;
    double* sums;
    std::size_t* inside_counts;
    Buffer<Link>* inside;
    Bin* outside;
    std::uint32_t bin_mask;
    std::size_t roots;

    void prefetch(std::uint32_t index) const {
      prefetch_line(c + index * (Roots > 0 ? Roots : roots));
    }
    [[gnu::always_inline]] void add(std::uint32_t part, std::uint32_t probe, std::uint32_t index,
                                    double element) const {
      if ((in_block[index / 64] >> (index % 64) & 1) != 0) {
        inside->push_back({part, place_in_block[index], element});
        ++inside_counts[part];
        return;
      }
      const std::size_t width = Roots > 0 ? Roots : roots;
      for (std::size_t root = 0; root < width; ++root) {
        sums[part * width + root] += element * c[index * width + root];
      }
      outside[index / 64 & bin_mask].links.push_back({probe, index, element});
    }
  };

  template <int Roots>
  void run_task(const Hamiltonian& hamiltonian, const double* c, int roots, std::size_t task,
                int worker_index) {
    Worker& worker = workers_[worker_index];
    Span* spans = &spans_[task * (bins_ + 1)];
    const auto list = [&](int bin) -> const Buffer<Link>& {
      return bin < bins_ ? worker.outside[bin].links : worker.inside;
    };
    for (int bin = 0; bin <= bins_; ++bin) {
      spans[bin].begin = list(bin).size();
    }
    DeviationCache cache;
    const ElementVisitor<Bits, Sink<Roots>> visitor(
        hamiltonian, search_, cache,
        {c, in_block_.data(), place_in_block_.data(), sums_.data(), inside_counts_.data(),
         &worker.inside, worker.outside.data(), static_cast<std::uint32_t>(bins_ - 1),
         static_cast<std::size_t>(roots)});
    search_.run(task, worker_index, visitor);
    for (int bin = 0; bin <= bins_; ++bin) {
      spans[bin].end = list(bin).size();
    }
    task_workers_[task] = worker_index;
  }

  template <int Roots>
  static void scatter_span(const Link* links, Span span, const double* change, std::size_t roots,
                           double* b) {
    constexpr std::size_t kAhead = 24;
    const std::size_t width = Roots > 0 ? Roots : roots;
    for (std::size_t at = span.begin; at < span.end; ++at) {
      prefetch_line(b + links[std::min(at + kAhead, span.end - 1)].target * width);
      const Link link = links[at];
      for (std::size_t root = 0; root < width; ++root) {
        b[link.target * width + root] += link.element * change[link.source * width + root];
      }
    }
  }

  void assemble(std::size_t k, BlockMatrix& matrix, Team& team) {
    const int parts = search_.parts_per_probe();
    matrix.row_ends.assign(k + 1, 0);
    team.for_ranges(k, 2048, [&](std::size_t begin, std::size_t end) {
      for (std::size_t row = begin; row < end; ++row) {
        for (int part = 0; part < parts; ++part) {
          matrix.row_ends[row + 1] += inside_counts_[search_.parts_of(row)[part]];
        }
      }
    });
    std::partial_sum(matrix.row_ends.begin(), matrix.row_ends.end(), matrix.row_ends.begin());
    team.for_ranges(k, 2048, [&](std::size_t begin, std::size_t end) {
      for (std::size_t row = begin; row < end; ++row) {
        std::size_t next = matrix.row_ends[row];
        for (int part = 0; part < parts; ++part) {
          next += std::exchange(inside_counts_[search_.parts_of(row)[part]], next);
        }
      }
    });
    matrix.columns.resize(matrix.row_ends[k]);
    matrix.values.resize(matrix.row_ends[k]);
    const auto place_links = [&](std::size_t task, int /*worker*/) {
      const Span span = spans_[task * (bins_ + 1) + bins_];
      for (std::size_t at = span.begin; at < span.end; ++at) {
        const Link link = workers_[task_workers_[task]].inside[at];
        const std::size_t place = inside_counts_[link.source]++;
        matrix.columns[place] = link.target;
        matrix.values[place] = link.element;
      }
    };
    team.for_each(task_workers_.size(), place_links, matrix.values.size() > 10000);
  }

  std::vector<double> add_parts(std::size_t k, std::size_t roots, Team& team) const {
    std::vector<double> outer(k * roots, 0);
    team.for_ranges(k, 2048, [&](std::size_t begin, std::size_t end) {
      for (std::size_t row = begin; row < end; ++row) {
        for (int part = 0; part < search_.parts_per_probe(); ++part) {
          for (std::size_t root = 0; root < roots; ++root) {
            outer[row * roots + root] += sums_[search_.parts_of(row)[part] * roots + root];
          }
        }
      }
    });
    return outer;
  }

  ConnectionSearch<Bits> search_;
  std::vector<Worker> workers_;
  int bins_ = 1;
  Buffer<std::uint64_t> in_block_;
  Buffer<std::uint32_t> place_in_block_;
  Buffer<double> sums_;
  Buffer<std::size_t> inside_counts_;  // for each part; then where its next element goes
  Buffer<int> task_workers_;
  Buffer<Span> spans_;  // for each task: its links in each bin, then those inside the block
};

}  // namespace mcdfci
