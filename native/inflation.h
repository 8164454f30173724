// How nearly singular some kinks are together. With how hard they push each other, this is their
// coupling, which sets the effort of a search.
#pragma once

#include "arena.h"

namespace jaxsvi {

// Up to the first of these couplings a search makes its least effort. From the second on, it makes
// all the visits that it ever does.
constexpr double kWeakCoupling = 6, kStrongCoupling = 64;

// The greatest diagonal entry of a symmetric matrix's inverse, once its own are scaled to 1. It is
// infinite unless the matrix is positive definite. `room` must hold count + 3 padded rows.
template <class Entry>
double variance_inflation(int count, double* room, Interrupt interrupt, Entry entry) {
  const int stride = padded(count);
  // The inverse of Cholesky's factor grows by a row at a time.
  const auto inverse = [=](int i) { return room + size_t(i) * stride; };
  double *given = inverse(count), *factor = inverse(count + 1), *diagonal = inverse(count + 2);
  fill(diagonal, 0, stride);
  for (int i = 0; i < count && !interrupt.is_raised(); i++) {
    double* row = inverse(i);
    each(padded(i + 1), [&](int j) { given[j] = j <= i ? entry(i, j) : 0, row[j] = j == i; });
    each(i, [&](int j) { factor[j] = dot(inverse(j), given, padded(j + 1)); });
    const double left = given[i] - sum(i, [&](int j) { return square(factor[j]); });
    if (!(left > 0 && left < kInfinity)) return kInfinity;
    for (int j = 0; j < i; j++) add(row, -factor[j], inverse(j), padded(j + 1));
    each(i + 1, [&](int j) { diagonal[j] += square(row[j] /= std::sqrt(left)); });
  }
  return greater(1, greatest(count, [&](int i) { return diagonal[i] * entry(i, i); }).value);
}

}  // namespace jaxsvi
