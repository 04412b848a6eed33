// The elements of H between one block and the variational set. They are found once, serve the
// gather before the line search and the scatter after it, and are then dropped.
#pragma once

#include <numeric>
#include <vector>

#include "linalg/block_matrix.hpp"
#include "space/elements.hpp"
#include "support/precision.hpp"
#include "support/prefetch.hpp"

namespace mcdfci {

// While a block's elements are gathered, each of its members has a mark for its first root in c: a
// NaN with these bits + the place in the block. No arithmetic gives such a one. One read then
// tells all that a link needs to know.
constexpr std::uint64_t kFirstMark = 0xFFFFFFFF00000000;

template <int Bits>
class Couplings {
 public:
  explicit Couplings(int threads) : search_(threads), workers_(threads) {
    while (threads > 1 && (bins_ < threads || (bins_ % threads != 0 && bins_ < 4 * threads))) {
      bins_ *= 2;
    }
    for (Worker& worker : workers_) {
      worker.bins.resize(bins_ + 1);
      worker.ends.resize(bins_ + 1);
    }
  }

  // Adds to `outer` (k x S) this rank's part of H c over the determinants outside the block, and
  // puts its own columns into `matrix`. The block must be marked in c.
  void gather(const Hamiltonian& hamiltonian, const VariationalSet<Bits>& set,
              const Buffer<Determinant<Bits>>& block, const double* c, int roots, double* outer,
              BlockMatrix& matrix, Team& team) {
    search_.plan(set, block.data(), block.size(), team);
    sums_.resize(search_.part_count() * roots);
    inside_counts_.resize(search_.part_count());
    team.for_ranges(search_.part_count(), 4096, [&](std::size_t begin, std::size_t end) {
      std::fill(&sums_[begin * roots], sums_.data() + end * roots, 0);
      std::fill(&inside_counts_[begin], inside_counts_.data() + end, 0);
    });
    for (Worker& worker : workers_) {
      for (Bin& bin : worker.bins) {
        bin.links.clear();
      }
    }
    task_workers_.resize(search_.task_count());
    spans_.resize(search_.task_count() * (bins_ + 1));
    team.for_each(
        search_.task_count(),
        [&](std::size_t task, int worker) {
          if (roots == 1) {
            run_task<1>(hamiltonian, c, roots, task, worker);
          } else {
            run_task<0>(hamiltonian, c, roots, task, worker);
          }
        },
        block.size() > 4);
    assemble(block.size(), matrix, team);
    search_.add_parts(sums_.data(), roots, outer, team);
  }

  // b += H change, on the determinants outside the block. Each bin has one owner, and each
  // determinant gets its terms in task order however many bins there are.
  void scatter(const double* change, int roots, double* b, Team& team) {
    const auto scatter_bin = [&](std::size_t bin, int /*worker*/) {
      for (std::size_t task = 0; task < task_workers_.size(); ++task) {
        const Span span = spans_[task * (bins_ + 1) + bin];
        const Link* links = workers_[task_workers_[task]].bins[bin].links.data();
        if (roots == 1) {
          scatter_span<1>(links, span, change, roots, b);
        } else {
          scatter_span<0>(links, span, change, roots, b);
        }
      }
    };
    team.for_each(bins_, scatter_bin, sums_.size() > 512);
  }

  // Calls visit(index) for the determinants outside the block that it is coupled to, with repeats.
  template <class Visit>
  void for_each_neighbour(Visit&& visit) const {
    for (const Worker& worker : workers_) {
      for (int bin = 0; bin < bins_; ++bin) {
        for (const Link& link : worker.bins[bin].links) {
          visit(link.index);
        }
      }
    }
  }

  // How many elements the last block had.
  std::size_t size() const {
    std::size_t total = 0;
    for (const Worker& worker : workers_) {
      for (const Bin& bin : worker.bins) {
        total += bin.links.size();
      }
    }
    return total;
  }

 private:
  // Inside the block, the index of a link is a place in the block.
  using Link = Element;
  struct Span {
    std::size_t begin;
    std::size_t end;
  };
  struct alignas(64) Bin {
    Buffer<Link> links;
  };
  struct alignas(64) Worker {
    std::vector<Bin> bins;  // by index in the set; the last is for links inside the block
    Buffer<Link*> ends;     // of those, while a batch is added
  };

  // Roots is the number of roots if that is known when compiling, else 0.
  template <int Roots>
  struct Sink {
    Couplings* owner;
    Worker* worker;
    const double* c;
    std::size_t roots;

    void prefetch(std::uint32_t index) const {
      prefetch_line(c + index * (Roots > 0 ? Roots : roots));
    }
    void prefetch_part(std::uint32_t part) const {
      prefetch_line(&owner->sums_[part * (Roots > 0 ? Roots : roots)]);
    }
    [[gnu::noinline]] void add(const Element* begin, const Element* end) const {
      const std::size_t width = Roots > 0 ? Roots : roots;
      const double* const coefficients = c;
      double* const sums = owner->sums_.data();
      const std::size_t inside_bin = owner->bins_;
      Link** const ends = worker->ends.data();
      for (std::size_t bin = 0; bin <= inside_bin; ++bin) {
        ends[bin] = worker->bins[bin].links.room_for(end - begin);
      }
      // Conditions are masks here, since none of them can be predicted.
      const auto add_one = [&](const Element* element) {
        const std::size_t index = element->index;
        const std::uint64_t bits = bits_of(coefficients[index * width]);
        const std::uint64_t outside = -static_cast<std::uint64_t>(bits < kFirstMark);
        Link*& next = ends[(index / 64 & (inside_bin - 1) & outside) | (inside_bin & ~outside)];
        const double value = element->value;
        std::memcpy(next, element, sizeof(Link));
        next += 2 * bits_of(value) != 0 ? 1 : 0;
        double* const sum = sums + element->part * width;
        sum[0] += value * from_bits(bits & outside);
        for (std::size_t root = 1; root < (width & outside); ++root) {
          sum[root] += value * coefficients[index * width + root];
        }
      };
      // Neighbours tend to add to the same sum, and would wait for each other.
      const std::ptrdiff_t third = (end - begin) / 3;
      for (const Element* next = begin; next != begin + third; ++next) {
        add_one(next);
        add_one(next + third);
        add_one(next + 2 * third);
      }
      for (const Element* next = begin + 3 * third; next != end; ++next) {
        add_one(next);
      }
      for (std::size_t bin = 0; bin <= inside_bin; ++bin) {
        worker->bins[bin].links.end_at(ends[bin]);
      }
    }
  };

  template <int Roots>
  void run_task(const Hamiltonian& hamiltonian, const double* c, int roots, std::size_t task,
                int worker_index) {
    Worker& worker = workers_[worker_index];
    Span* spans = &spans_[task * (bins_ + 1)];
    for (int bin = 0; bin <= bins_; ++bin) {
      spans[bin].begin = worker.bins[bin].links.size();
    }
    find_elements(hamiltonian, search_, task, worker_index,
                  Sink<Roots>{this, &worker, c, static_cast<std::size_t>(roots)});
    for (int bin = 0; bin <= bins_; ++bin) {
      spans[bin].end = worker.bins[bin].links.size();
    }
    for (std::size_t at = spans[bins_].begin; at < spans[bins_].end; ++at) {
      Link& link = worker.bins[bins_].links[at];
      link.index = bits_of(c[std::size_t{link.index} * roots]) - kFirstMark;
      ++inside_counts_[link.part];
    }
    task_workers_[task] = worker_index;
  }

  template <int Roots>
  void scatter_span(const Link* links, Span span, const double* change, std::size_t roots,
                    double* b) const {
    constexpr std::ptrdiff_t kAhead = 32;
    const std::size_t width = Roots > 0 ? Roots : roots;
    const unsigned slot_bits = search_.slot_bits();
    const auto add = [&](const Link& link) {
      for (std::size_t root = 0; root < width; ++root) {
        b[link.index * width + root] +=
            link.value * change[(link.part >> slot_bits) * width + root];
      }
    };
    const Link* link = links + span.begin;
    const Link* const end = links + span.end;
    for (const Link* ahead = link; ahead < std::min(link + kAhead, end); ++ahead) {
      prefetch_line(b + ahead->index * width);
    }
    for (; end - link >= kAhead + 4; link += 4) {  // a cache line of them
      prefetch_line(link + 4 * kAhead);
      for (int at = 0; at < 4; ++at) {
        prefetch_line(b + link[at + kAhead].index * width);
        add(link[at]);
      }
    }
    std::for_each(link, end, add);
  }

  void assemble(std::size_t k, BlockMatrix& matrix, Team& team) {
    const unsigned slot_bits = search_.slot_bits();
    matrix.row_ends.assign(k + 1, 0);
    team.for_ranges(k, 512, [&](std::size_t begin, std::size_t end) {
      for (std::size_t part = begin << slot_bits; part < end << slot_bits; ++part) {
        std::size_t& length = matrix.row_ends[(part >> slot_bits) + 1];
        length += std::exchange(inside_counts_[part], length);
      }
    });
    std::partial_sum(matrix.row_ends.begin(), matrix.row_ends.end(), matrix.row_ends.begin());
    matrix.columns.resize(matrix.row_ends[k]);
    matrix.values.resize(matrix.row_ends[k]);
    const auto place_links = [&](std::size_t task, int /*worker*/) {
      const Span span = spans_[task * (bins_ + 1) + bins_];
      for (std::size_t at = span.begin; at < span.end; ++at) {
        const Link link = workers_[task_workers_[task]].bins[bins_].links[at];
        const std::size_t place =
            matrix.row_ends[link.part >> slot_bits] + inside_counts_[link.part]++;
        matrix.columns[place] = link.index;
        matrix.values[place] = link.value;
      }
    };
    team.for_each(task_workers_.size(), place_links, matrix.values.size() > 10000);
  }

  ConnectionSearch<Bits> search_;
  std::vector<Worker> workers_;
  int bins_ = 1;
  Buffer<double> sums_;
  Buffer<std::uint32_t> inside_counts_;  // for each part; then its next place in its row
  Buffer<int> task_workers_;
  Buffer<Span> spans_;  // for each task: its links in each bin, then those inside the block
};

}  // namespace mcdfci
