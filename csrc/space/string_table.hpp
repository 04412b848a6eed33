// The strings of one spin that the variational set uses, each with its row of determinants.
#pragma once

#include <cstdint>
#include <memory>
#include <vector>

#include "model/determinant.hpp"
#include "support/index_map.hpp"

namespace mcdfci {

// The determinants that share one string, as three arrays: the signature and the id of each
// one's other string (its partner), and a tag that names the determinant.
class Row {
 public:
  std::uint32_t size() const { return size_; }
  const std::uint32_t* signatures() const { return data_.get(); }
  const std::uint32_t* partners() const { return data_.get() + capacity_; }
  const std::uint32_t* tags() const { return data_.get() + 2 * std::size_t{capacity_}; }

  void append(std::uint32_t signature, std::uint32_t partner, std::uint32_t tag) {
    if (size_ == capacity_) {
      grow();
    }
    data_[size_] = signature;
    data_[capacity_ + size_] = partner;
    data_[2 * std::size_t{capacity_} + size_] = tag;
    ++size_;
  }

 private:
  // The capacity is a multiple of 8, so the arrays that follow cover what scans read past the end.
  void grow() {
    const std::size_t capacity = (capacity_ + capacity_ / 2 + 8) / 8 * 8;
    auto data = std::make_unique<std::uint32_t[]>(3 * capacity);  // NOLINT(*-avoid-c-arrays)
    for (std::size_t array = 0; array < 3 && size_ > 0; ++array) {
      std::copy_n(&data_[array * capacity_], size_, &data[array * capacity]);
    }
    data_ = std::move(data);
    capacity_ = capacity;
  }

  std::unique_ptr<std::uint32_t[]> data_;  // NOLINT(*-avoid-c-arrays)
  std::uint32_t size_ = 0;
  std::uint32_t capacity_ = 0;
};

// A family is the strings that become equal when each loses one electron. Two strings differ by a
// single excitation exactly if they share a family, and then they share only one.
struct FamilyMember {
  std::uint32_t string;
  std::uint8_t orbital;  // the electron it loses
  std::uint8_t odd;      // 1 if removing it gives a minus sign
};

// Ids are given in the order of arrival, so important strings have small ones.
template <int Bits>
class StringTable {
 public:
  using String = BitString<Bits>;

  explicit StringTable(int electrons) : electrons_(electrons) {}

  int electrons() const { return electrons_; }
  std::size_t size() const { return strings_.size(); }
  std::size_t family_count() const { return families_.size(); }
  const String& operator[](std::uint32_t id) const { return strings_[id]; }
  const Row& row(std::uint32_t id) const { return rows_[id]; }
  Row& row(std::uint32_t id) { return rows_[id]; }
  // One family for each electron, in orbital order.
  const std::uint32_t* families_of(std::uint32_t id) const {
    return families_of_.data() + std::size_t{id} * electrons_;
  }
  const std::vector<FamilyMember>& family(std::uint32_t index) const { return families_[index]; }

  std::uint32_t find(const String& string) const { return strings_.find(string); }

  std::uint32_t intern(const String& string) {
    const std::uint32_t id = strings_.insert(string);
    if (id < rows_.size()) {
      return id;
    }
    rows_.emplace_back();
    string.for_each([&](int orbital) { remainders_.prefetch(string.flipped(orbital)); });
    std::uint8_t odd = 0;
    string.for_each([&](int orbital) {
      const std::uint32_t index = remainders_.insert(string.flipped(orbital));
      families_.resize(remainders_.size());
      families_[index].push_back({id, static_cast<std::uint8_t>(orbital), odd});
      families_of_.push_back(index);
      odd ^= 1;
    });
    return id;
  }

 private:
  int electrons_;
  IndexMap<String> strings_;
  IndexMap<String> remainders_;
  std::vector<Row> rows_;
  std::vector<std::vector<FamilyMember>> families_;
  Buffer<std::uint32_t> families_of_;
};

}  // namespace mcdfci
