// Occupation strings and determinants. As in PySCF, bit p is orbital p, and all alpha operators
// stand before all beta ones.
#pragma once

#include <array>
#include <cstdint>
#include <cstring>
#include <type_traits>
#include <utility>

namespace mcdfci {

constexpr int kMaxOrbitals = 256;

inline std::uint64_t mix_bits(std::uint64_t bits) {
  const __uint128_t product =
      static_cast<__uint128_t>(bits ^ 0x2D358DCCAA6C78A5ULL) * 0x9E3779B97F4A7C15ULL;
  return (static_cast<std::uint64_t>(product) ^ static_cast<std::uint64_t>(product >> 64)) *
         0xD6E8FEB86659FD93ULL;
}

template <int Bits>
struct BitString {
  using Word = std::conditional_t<Bits == 32, std::uint32_t, std::uint64_t>;
  static constexpr unsigned kWordBits = 8 * sizeof(Word);
  static constexpr unsigned kWords = Bits / kWordBits;

  std::array<Word, kWords> words;

  // Outside the core a string is ceil(norb / 64) 64-bit words, whatever its width here.
  static BitString load(const std::uint64_t* source, unsigned count) {
    BitString string{};
    for (unsigned index = 0; index < count && index < kWords; ++index) {
      string.words[index] = static_cast<Word>(source[index]);
    }
    return string;
  }
  void store(std::uint64_t* target, unsigned count) const {
    for (unsigned index = 0; index < count && index < kWords; ++index) {
      target[index] = words[index];
    }
  }

  bool test(unsigned bit) const { return (words[word_of(bit)] >> (bit % kWordBits) & 1) != 0; }
  BitString flipped(unsigned bit) const {
    BitString string = *this;
    string.words[word_of(bit)] ^= Word{1} << (bit % kWordBits);
    return string;
  }

  int count() const {
    int total = 0;
    for (const Word word : words) {
      total += __builtin_popcountll(word);
    }
    return total;
  }
  int count_below(unsigned bit) const {
    int total = __builtin_popcountll(words[word_of(bit)] & ((Word{1} << (bit % kWordBits)) - 1));
    for (unsigned index = 0; index < word_of(bit); ++index) {
      total += __builtin_popcountll(words[index]);
    }
    return total;
  }

  // Needs a string that is not empty.
  int lowest() const {
    if constexpr (kWords == 1) {
      return __builtin_ctzll(words[0]);
    } else {
      return below_lowest().count();
    }
  }
  // These have no branches: which word holds a bit cannot be predicted.
  BitString without_lowest() const { return without(without(less_one())); }
  BitString below_lowest() const { return less_one().without(*this); }
  // As one long number.
  BitString less_one() const {
    BitString string = *this;
    Word borrow = 1;
    for (Word& word : string.words) {
      borrow &= std::exchange(word, word - borrow) == 0 ? 1 : 0;
    }
    return string;
  }
  // As odd or even as the number of bits that the two have in common.
  unsigned shared_parity(const BitString& other) const {
    Word folded = 0;
    for (unsigned index = 0; index < kWords; ++index) {
      folded ^= words[index] & other.words[index];
    }
    return __builtin_popcountll(folded);
  }

  // Calls visit(orbital) for the set bits, ascending.
  template <class Visit>
  void for_each(Visit&& visit) const {
    for (unsigned index = 0; index < kWords; ++index) {
      for (Word word = words[index]; word != 0; word &= word - 1) {
        visit(static_cast<int>(index * kWordBits) + __builtin_ctzll(word));
      }
    }
  }

  // The bits of this string that `other` lacks.
  BitString without(const BitString& other) const {
    BitString string = *this;
    for (unsigned index = 0; index < kWords; ++index) {
      string.words[index] &= ~other.words[index];
    }
    return string;
  }
  // The string for a mask of -1, and nothing for 0: a choice without a branch.
  BitString masked(int mask) const {
    BitString string = *this;
    for (Word& word : string.words) {
      word &= static_cast<Word>(mask);
    }
    return string;
  }
  friend BitString operator^(BitString a, const BitString& b) {
    for (unsigned index = 0; index < kWords; ++index) {
      a.words[index] ^= b.words[index];
    }
    return a;
  }
  friend bool operator==(const BitString& a, const BitString& b) {
    Word difference = 0;
    for (unsigned index = 0; index < kWords; ++index) {
      difference |= a.words[index] ^ b.words[index];
    }
    return difference == 0;
  }
  friend bool operator<(const BitString& a, const BitString& b) {
    unsigned index = kWords - 1;
    while (index > 0 && a.words[index] == b.words[index]) {
      --index;
    }
    return a.words[index] < b.words[index];
  }

  std::uint64_t hash(std::uint64_t seed = 0) const {
    for (const Word word : words) {
      seed = mix_bits(seed + word);
    }
    return seed;
  }

 private:
  static unsigned word_of(unsigned bit) { return kWords == 1 ? 0 : bit / kWordBits; }
};

template <int Bits>
struct Determinant {
  using String = BitString<Bits>;

  String alpha;
  String beta;

  static Determinant load(const std::uint64_t* source, unsigned words) {
    return {String::load(source, words), String::load(source + words, words)};
  }
  void store(std::uint64_t* target, unsigned words) const {
    alpha.store(target, words);
    beta.store(target + words, words);
  }

  const String& string(int spin) const { return spin == 0 ? alpha : beta; }
  String& string(int spin) { return spin == 0 ? alpha : beta; }
  Determinant spin_flipped() const { return {beta, alpha}; }
  bool closed_shell() const { return alpha == beta; }

  friend Determinant operator^(const Determinant& a, const Determinant& b) {
    return {a.alpha ^ b.alpha, a.beta ^ b.beta};
  }
  friend bool operator==(const Determinant& a, const Determinant& b) {
    if constexpr (Bits == 32) {
      return a.packed() == b.packed();
    } else {
      return a.alpha == b.alpha && a.beta == b.beta;
    }
  }
  friend bool operator<(const Determinant& a, const Determinant& b) {
    return a.beta == b.beta ? a.alpha < b.alpha : a.beta < b.beta;
  }

  std::uint64_t hash() const {
    if constexpr (Bits == 32) {
      return mix_bits(packed());
    } else {
      return beta.hash(alpha.hash());
    }
  }

 private:
  std::uint64_t packed() const {
    std::uint64_t bits = 0;
    std::memcpy(&bits, this, sizeof(bits));
    return bits;
  }
};

// The basis that a vector is stored in. With parity 0 it is the determinants. With parity +1 or
// -1 (equal electron counts, restricted integrals) it is (|ab> + parity |ba>) / sqrt(2), named by
// its member with beta < alpha, and for +1 also the closed shells |aa>.
struct SpinFlip {
  static constexpr double kRootTwo = 1.4142135623730951;

  int parity = 0;

  // Turns `determinant` into the name of its basis function f; returns sqrt(2) <f|determinant>,
  // or 1 in the determinant basis.
  template <class Det, class Real = double>
  Real fold(Det& determinant) const {
    if (parity == 0) {
      return 1;
    }
    if (__builtin_expect(determinant.closed_shell(), 0)) {
      return parity > 0 ? kRootTwo : 0;
    }
    const int swap = -static_cast<int>(determinant.alpha < determinant.beta);
    const auto difference = (determinant.alpha ^ determinant.beta).masked(swap);
    determinant = {determinant.alpha ^ difference, determinant.beta ^ difference};
    return static_cast<Real>((parity & swap) | 1);
  }

  // How many determinants the basis function has.
  template <class Det>
  std::size_t multiplicity(const Det& name) const {
    return parity == 0 || name.closed_shell() ? 1 : 2;
  }

  // <f|H|g> is source_weight(g) times the sum, over the determinants d of f, of
  // fold(d) <d|H|name of g>.
  template <class Det>
  double source_weight(const Det& name) const {
    return parity != 0 && name.closed_shell() ? 1 / kRootTwo : 1;
  }
};

// A move of one electron, as one number. The stride is not a multiple of 64, so that tables indexed
// by it do not crowd into a few cache sets.
constexpr unsigned kMoveStride = 288;
constexpr unsigned move_code(unsigned from, unsigned to) { return from * kMoveStride + to; }
constexpr unsigned move_source(unsigned code) { return code / kMoveStride; }
constexpr unsigned move_target(unsigned code) { return code % kMoveStride; }
constexpr bool moves(unsigned code) { return move_source(code) != move_target(code); }

// The same-spin excitation a+ i, or a+ b+ j i with i < j and a < b, that turns one string into
// another, and its sign.
struct StringExcitation {
  int i, j, a, b;
  unsigned crossings;  // the sign is that of (-1)^crossings
};

inline double parity_sign(std::size_t crossings) { return crossings % 2 == 0 ? 1 : -1; }

// The crossings are those of the electrons that stay, with each orbital that changes.
template <class String>
[[gnu::always_inline]] inline StringExcitation single_between(const String& from,
                                                              const String& to) {
  const String hole = from.without(to);
  const String particle = to.without(from);
  const int i = hole.lowest();
  const int a = particle.lowest();
  return {i, i, a, a, (from ^ hole).shared_parity(hole.less_one() ^ particle.less_one())};
}

template <class String>
[[gnu::always_inline]] inline StringExcitation double_between(const String& from,
                                                              const String& to) {
  const String holes = from.without(to);
  const String particles = to.without(from);
  const String last_hole = holes.without_lowest();
  const String last_particle = particles.without_lowest();
  const String spans =
      holes.less_one() ^ last_hole.less_one() ^ particles.less_one() ^ last_particle.less_one();
  return {holes.lowest(), last_hole.lowest(), particles.lowest(), last_particle.lowest(),
          (from ^ holes).shared_parity(spans)};
}

}  // namespace mcdfci
