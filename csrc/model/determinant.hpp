// Occupation strings and determinants. As in PySCF, bit p is orbital p, and all alpha operators
// stand before all beta ones.
#pragma once

#include <array>
#include <cstdint>
#include <cstring>
#include <type_traits>

namespace mcdfci {

constexpr int kMaxOrbitals = 256;

inline std::uint64_t mix_bits(std::uint64_t bits) {
  constexpr std::uint64_t kOdd = 0xD6E8FEB86659FD93ULL;
  bits = (bits ^ bits >> 32) * kOdd;
  bits = (bits ^ bits >> 32) * kOdd;
  return bits ^ bits >> 32;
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

  // These two need a string that is not empty.
  int lowest() const {
    unsigned index = 0;
    while (index + 1 < kWords && words[index] == 0) {
      ++index;
    }
    return static_cast<int>(index * kWordBits) + __builtin_ctzll(words[index]);
  }
  int highest() const {
    unsigned index = kWords - 1;
    while (index > 0 && words[index] == 0) {
      --index;
    }
    return static_cast<int>(index * kWordBits) + 63 - __builtin_clzll(words[index]);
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

  // 32 bits for vector filters: a string with n orbitals that another lacks has at most n
  // signature bits that the other's lacks. High orbitals share the bits that are least often set.
  std::uint32_t signature() const {
    auto signature = static_cast<std::uint32_t>(words[0]);
    if constexpr (Bits > 32) {
      for_each([&](int orbital) { signature |= orbital < 32 ? 0 : 1U << (31 - orbital % 16); });
    }
    return signature;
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
  template <class Det>
  double fold(Det& determinant) const {
    if (parity == 0) {
      return 1;
    }
    const bool swap = determinant.alpha < determinant.beta;
    const std::array<double, 3> weights{1, static_cast<double>(parity), parity > 0 ? kRootTwo : 0};
    const int kind = static_cast<int>(swap) + 2 * static_cast<int>(determinant.closed_shell());
    determinant = {swap ? determinant.beta : determinant.alpha,
                   swap ? determinant.alpha : determinant.beta};
    return weights[kind];
  }

  // <f|H|g> is source_weight(g) times the sum, over the determinants d of f, of
  // fold(d) <d|H|name of g>.
  template <class Det>
  double source_weight(const Det& name) const {
    return parity != 0 && name.closed_shell() ? 1 / kRootTwo : 1;
  }

  // <name|f>
  template <class Det>
  double amplitude(const Det& name) const {
    return parity == 0 || name.closed_shell() ? 1 : 1 / kRootTwo;
  }
};

// The same-spin excitation a+ i, or a+ b+ j i with i < j and a < b, that turns one string into
// another, and its sign.
struct StringExcitation {
  int i, j, a, b;
  double sign;
};

inline double parity_sign(int transpositions) { return 1 - 2 * (transpositions & 1); }

template <class String>
[[gnu::always_inline]] inline StringExcitation single_between(const String& from, const String& to) {
  const int i = from.without(to).lowest();
  const int a = to.without(from).lowest();
  return {i, i, a, a, parity_sign(from.count_below(i) + to.count_below(a))};
}

template <class String>
[[gnu::always_inline]] inline StringExcitation double_between(const String& from, const String& to) {
  const String holes = from.without(to);
  const String particles = to.without(from);
  const int i = holes.lowest();
  const int j = holes.highest();
  const int a = particles.lowest();
  const int b = particles.highest();
  return {i, j, a, b,
          parity_sign(from.count_below(i) + from.count_below(j) + to.count_below(a) +
                      to.count_below(b))};
}

}  // namespace mcdfci
