// How strongly an experiment's kinks act on each other, which sets the effort of its search.
#pragma once

#include "cell.h"

namespace jaxsvi {

class Coupling {
 public:
  explicit Coupling(Arena& arena)
      : matrix_(arena.take<double>(kKinksAtOnce, kKinksAtOnce)),
        pivot_row_(arena.take<double>(kKinksAtOnce)) {}

  // It is 1 for independent kinks, and infinite if the Jacobian or the noise is singular on them.
  double of(const Cell& cell) {
    const Tableau& tableau = cell.tableau;
    count_ = cell.rows() - kParts < kKinksAtOnce ? cell.rows() - kParts : kKinksAtOnce;
    if (any(count_, [&](int i) {
          return !(cell.curvature(kParts + i) > 0 && cell.spread[kParts + i] > 0);
        }))
      return kInfinity;
    const double in_jacobian = inflation([&](int r, int c) {
      return (cell.response(r, c) + cell.response(c, r)) /
             (2 * std::sqrt(cell.curvature(r) * cell.curvature(c)));
    });
    const double in_noise = inflation([&](int r, int c) {
      double covariance = 0;
      for (int n = 0; n < tableau.normals; n++)
        covariance += tableau.noise(n)[r] * tableau.noise(n)[c];
      return covariance * cell.unit[r] * cell.unit[c];
    });
    // How far a row moves, in its standard errors, if every kink is passed by one of its own.
    const double push = greatest(cell.rows(), [&](int r) {
                          double total = 0;
                          for (int c = kParts; c < cell.rows() && cell.spread[r] > 0; c++) {
                            total += std::fabs(cell.steepening(r, c));
                          }
                          return total;
                        }).value;
    return greater(greater(in_jacobian, std::sqrt(in_noise)), push);
  }

 private:
  double *matrix_, *pivot_row_;
  int count_ = 0;

  double* row(int i) const { return matrix_ + i * count_; }

  // The greatest diagonal entry of the inverse of a matrix whose own are 1.
  template <class Entry>
  double inflation(Entry entry) {
    each(count_, [&](int i) {
      for (int j = 0; j <= i; j++) row(i)[j] = row(j)[i] = entry(kParts + i, kParts + j);
    });
    for (int p = 0; p < count_; p++) {
      const double inverse = 1 / row(p)[p];
      if (!(inverse > 0 && inverse < kInfinity)) return kInfinity;
      each(count_, [&](int j) { pivot_row_[j] = j == p ? inverse : -inverse * row(p)[j]; });
      each(count_, [&](int i) {
        const double factor = i == p ? 1 : row(i)[p], kept = i != p;
        row(i)[p] = 0;
        for (int j = 0; j < count_; j++) row(i)[j] = kept * row(i)[j] + factor * pivot_row_[j];
      });
    }
    return greatest(count_, [&](int i) { return row(i)[i]; }).value;
  }
};

}  // namespace jaxsvi
