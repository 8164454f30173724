// How nearly singular some kinks are together. With how hard they push each other, this is their
// coupling, which sets the effort of a search.
#pragma once

#include "arena.h"

namespace jaxsvi {

// The greatest diagonal entry of a symmetric matrix's inverse, once its own are scaled to 1. It is
// infinite unless the matrix is positive definite. `room` must hold count * (count + 1) numbers.
template <class Entry>
double variance_inflation(int count, double* room, Entry entry) {
  const auto row = [=](int i) { return room + i * count; };
  double* pivot_row = row(count);
  each(count, [&](int i) {
    for (int j = 0; j <= i; j++) row(i)[j] = row(j)[i] = entry(i, j);
  });
  for (int p = 0; p < count; p++) {
    const double inverse = 1 / row(p)[p];
    if (!(inverse > 0 && inverse < kInfinity)) return kInfinity;
    each(count, [&](int j) { pivot_row[j] = j == p ? inverse : -inverse * row(p)[j]; });
    each(count, [&](int i) {
      const double factor = i == p ? 1 : row(i)[p], kept = i != p;
      row(i)[p] = 0;
      for (int j = 0; j < count; j++) row(i)[j] = kept * row(i)[j] + factor * pivot_row[j];
    });
  }
  return greater(1, greatest(count, [&](int i) { return row(i)[i] * entry(i, i); }).value);
}

}  // namespace jaxsvi
