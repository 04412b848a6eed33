#include "orbitals/links.hpp"

#include "space/connections.hpp"

namespace mcdfci {
namespace {

Buffer<double> zeros(std::size_t count) {
  Buffer<double> buffer;
  buffer.assign(count, 0);
  return buffer;
}

}  // namespace

// A visitor of ConnectionSearch. The set is searched in blocks, each against itself and those
// before it, so few pairs of basis functions are met twice.
template <int Bits>
class Links::Finder {
 public:
  using Det = Determinant<Bits>;

  static void fill(Links& links, const ExpansionView& view, std::size_t most_links, Team& team) {
    constexpr std::size_t kLeastBlock = 128;
    Buffer<Det> all;
    for (std::size_t row = 0; row < view.size; ++row) {
      all.push_back(Det::load(view.determinants + 2 * row * view.words, view.words));
    }
    VariationalSet<Bits> set(SpinFlip{view.parity});
    ConnectionSearch<Bits> search(1);
    while (set.size() < all.size() && links.count() < most_links) {
      const std::size_t first = set.size();
      const std::size_t count = std::min(all.size() - first, first / 8 + kLeastBlock);
      set.append(all.data() + first, count, team);
      search.plan(set, all.data() + first, count, team);
      for (std::size_t task = 0; task < search.task_count(); ++task) {
        team.poll();
        search.run(task, 0, Finder(links, search, all.data(), first));
      }
    }
    all.resize(set.size());
    note_deviations(links, all);
  }

  void prefetch_part(std::uint32_t /*part*/) const {}
  void flush() const {}

  void opposite_spin(std::uint32_t part, std::uint32_t index, unsigned alpha, unsigned beta,
                     double weight) const {
    if (!moves(alpha)) {
      return;
    }
    const unsigned i = move_source(alpha);
    const unsigned a = move_target(alpha);
    const std::size_t integral = beta == move_code(a, i)
                                     ? links_.pairs_ * links_.pairs_ + pair_index(i, a)
                                     : links_.place(i, a, move_source(beta), move_target(beta));
    add(part, index, static_cast<std::uint32_t>(integral), weight);
  }

  void same_spin(std::uint32_t part, std::uint32_t index, int /*spin*/,
                 const StringExcitation& move, double weight) const {
    add(part, index, links_.place(move.i, move.a, move.j, move.b), weight);
    add(part, index, links_.place(move.i, move.b, move.j, move.a), -weight);
  }

  void single(std::uint32_t part, std::uint32_t index, int spin, const StringExcitation& move,
              double weight) const {
    const std::uint32_t row = row_of(part);
    const bool as_named = search_.oriented(row - first_) == determinants_[row];
    links_.singles_.push_back_if(
        index <= row,
        {row, index, static_cast<std::uint8_t>(move.i), static_cast<std::uint8_t>(move.a),
         static_cast<std::uint8_t>(as_named ? spin : 1 - spin),
         halved_on_diagonal(row, index, weight)});
  }

 private:
  Finder(Links& links, const ConnectionSearch<Bits>& search, const Det* all, std::size_t first)
      : links_(links), search_(search), determinants_(all), first_(first) {}

  static void note_deviations(Links& links, const Buffer<Det>& all) {
    for (int spin = 0; spin < 2; ++spin) {
      all[0].string(spin).for_each([&](int p) { links.occupied_[p + spin * links.norb_] = 1; });
    }
    for (const Det& determinant : all) {
      for (int spin = 0; spin < 2; ++spin) {
        auto holes = all[0].string(spin).without(determinant.string(spin));
        determinant.string(spin).without(all[0].string(spin)).for_each([&](int particle) {
          links.deviations_.push_back(particle + spin * links.norb_);
          links.deviations_.push_back(holes.lowest() + spin * links.norb_);
          holes = holes.without_lowest();
        });
      }
      links.starts_.push_back(links.deviations_.size());
    }
  }

  // A spin-flipped pair is linked to itself, and that link is its own transpose.
  static float halved_on_diagonal(std::uint32_t row, std::uint32_t column, double weight) {
    return static_cast<float>(row == column ? weight / 2 : weight);
  }
  std::uint32_t row_of(std::uint32_t part) const {
    return static_cast<std::uint32_t>(first_) + (part >> search_.slot_bits());
  }
  void add(std::uint32_t part, std::uint32_t index, std::uint32_t integral, double weight) const {
    const std::uint32_t row = row_of(part);
    links_.doubles_.push_back_if(index <= row && weight != 0,
                                 {row, index, integral, halved_on_diagonal(row, index, weight)});
  }

  Links& links_;
  const ConnectionSearch<Bits>& search_;
  const Det* determinants_;
  std::size_t first_;
};

Links::Links(const ExpansionView& set, int norb, std::size_t most_links, Team& team)
    : norb_(norb), pairs_(norb_ * (norb_ + 1) / 2), occupied_(2 * norb_, 0), starts_{0} {
  if (norb <= 32) {
    Finder<32>::fill(*this, set, most_links, team);
  } else if (norb <= 64) {
    Finder<64>::fill(*this, set, most_links, team);
  } else {
    Finder<kMaxOrbitals>::fill(*this, set, most_links, team);
  }
}

// The singles' table has a row for each pair and spin: what each spectating spin orbital adds, and
// then the element in the reference. Calls visit(place in the table, integral, its factor).
template <class Visit>
void Links::for_single_terms(Visit&& visit) const {
  const std::size_t width = 2 * norb_ + 1;
  for (std::size_t p = 0; p < norb_; ++p) {
    for (std::size_t q = 0; q < p; ++q) {
      for (std::size_t spin = 0; spin < 2; ++spin) {
        const std::size_t row = (2 * pair_index(p, q) + spin) * width;
        const std::size_t whole = row + 2 * norb_;
        visit(whole, pairs_ * (pairs_ + 1) + pair_index(p, q), 1);
        for (std::size_t k = 0; k < norb_; ++k) {
          const std::uint32_t coulomb = place(p, q, k, k);
          const std::uint32_t exchange = place(p, k, k, q);
          visit(row + k, coulomb, 1);
          visit(row + k + norb_, coulomb, 1);
          visit(row + k + spin * norb_, exchange, -1);
          visit(whole, coulomb, occupied_[k] + occupied_[k + norb_]);
          visit(whole, exchange, -occupied_[k + spin * norb_]);
        }
      }
    }
  }
}

// With d the change of occupation from the first determinant, a diagonal element is
// sum V[a][b] d[a] d[b] / 2 + sum level[a] d[a] + constant. The table has a row of V and the level
// for each spin orbital a, and then the constant. Calls `visit` as for_single_terms does.
template <class Visit>
void Links::for_diagonal_terms(Visit&& visit) const {
  const std::size_t width = 2 * norb_ + 1;
  const std::size_t constant = 2 * norb_ * width;
  for (std::size_t a = 0; a < 2 * norb_; ++a) {
    const std::size_t p = a % norb_;
    const std::size_t level = a * width + 2 * norb_;
    visit(level, pairs_ * (pairs_ + 1) + pair_index(p, p), 1);
    visit(constant, pairs_ * (pairs_ + 1) + pair_index(p, p), occupied_[a]);
    for (std::size_t b = 0; b < 2 * norb_; ++b) {
      const std::size_t q = b % norb_;
      const auto interact = [&](std::size_t integral, double sign) {
        visit(a * width + b, integral, sign);
        visit(level, integral, sign * occupied_[b]);
        visit(constant, integral, sign * occupied_[a] * occupied_[b] / 2);
      };
      interact(place(p, p, q, q), 1);
      if ((a < norb_) == (b < norb_)) {
        interact(place(p, q, p, q), -1);
      }
    }
  }
}

void Links::apply(const double* integrals, const double* c, double* product, double* density,
                  double* diagonal) const {
  for (const Double& link : doubles_) {
    const double left = link.weight * c[link.row];
    const double right = c[link.column];
    const double integral = integrals[link.integral];
    product[link.row] += link.weight * integral * right;
    product[link.column] += integral * left;
    density[link.integral] += 2 * left * right;
  }
  apply_singles(integrals, c, product, density);
  apply_diagonal(integrals, c, product, density, diagonal);
}

void Links::apply_diagonal(const double* integrals, const double* c, double* product,
                           double* density, double* diagonal) const {
  const std::size_t width = 2 * norb_ + 1;
  const std::size_t constant = 2 * norb_ * width;
  Buffer<double> terms = zeros(constant + 1);
  Buffer<double> derivatives = zeros(constant + 1);
  for_diagonal_terms([&](std::size_t at, std::size_t integral, double factor) {
    terms[at] += factor * integrals[integral];
  });
  for (std::size_t row = 0; row < size(); ++row) {
    const double weight = c[row] * c[row];
    double element = terms[constant];
    derivatives[constant] += weight;
    for (std::uint32_t at = starts_[row]; at < starts_[row + 1]; at += 2) {
      const std::size_t particle = deviations_[at] * width;
      const std::size_t hole = deviations_[at + 1] * width;
      const auto add = [&](std::size_t plus, std::size_t minus) {
        element += terms[plus] - terms[minus];
        derivatives[plus] += weight;
        derivatives[minus] -= weight;
      };
      add(particle + 2 * norb_, hole + 2 * norb_);
      add(particle + deviations_[at], particle + deviations_[at + 1]);  // V[a][a] is zero
      for (std::uint32_t other = starts_[row]; other < at; other += 2) {
        add(particle + deviations_[other], particle + deviations_[other + 1]);
        add(hole + deviations_[other + 1], hole + deviations_[other]);
      }
    }
    diagonal[row] = element;
    product[row] += element * c[row];
  }
  for_diagonal_terms([&](std::size_t at, std::size_t integral, double factor) {
    density[integral] += factor * derivatives[at];
  });
}

void Links::apply_singles(const double* integrals, const double* c, double* product,
                          double* density) const {
  const std::size_t width = 2 * norb_ + 1;
  Buffer<double> terms = zeros(2 * pairs_ * width);
  Buffer<double> derivatives = zeros(terms.size());
  for_single_terms([&](std::size_t at, std::size_t integral, double factor) {
    terms[at] += factor * integrals[integral];
  });
  for (const Single& link : singles_) {
    const std::size_t row = (2 * pair_index(link.from, link.to) + link.spin) * width;
    const double* const term = &terms[row];
    double* const derivative = &derivatives[row];
    const double both = 2 * link.weight * c[link.row] * c[link.column];
    double element = term[2 * norb_];
    derivative[2 * norb_] += both;
    for (std::uint32_t at = starts_[link.row]; at < starts_[link.row + 1]; at += 2) {
      element += term[deviations_[at]] - term[deviations_[at + 1]];
      derivative[deviations_[at]] += both;
      derivative[deviations_[at + 1]] -= both;
    }
    product[link.row] += link.weight * element * c[link.column];
    product[link.column] += link.weight * element * c[link.row];
  }
  for_single_terms([&](std::size_t at, std::size_t integral, double factor) {
    density[integral] += factor * derivatives[at];
  });
}

void Links::rotate(const double* generator, const double* c, double* product) const {
  for (const Single& link : singles_) {
    const double element = link.weight * generator[link.to * norb_ + link.from];
    product[link.column] += element * c[link.row];
    product[link.row] -= element * c[link.column];
  }
}

void Links::transition(const double* bra, const double* ket, double* matrix) const {
  for (const Single& link : singles_) {
    matrix[link.to * norb_ + link.from] +=
        link.weight * (bra[link.column] * ket[link.row] - bra[link.row] * ket[link.column]);
  }
}

void Links::inner_moves(const double* weights, double* matrix) const {
  for (const Single& link : singles_) {
    // A closed shell has two links to a pair, of squared weight 1/2, or else one of 2.
    matrix[link.to * norb_ + link.from] +=
        std::min(link.weight * link.weight, 1.0F) * (weights[link.row] + weights[link.column]);
  }
}

}  // namespace mcdfci
