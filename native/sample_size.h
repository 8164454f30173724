// Invert the default interval in the number of rows.
#pragma once

#include "worker.h"

namespace jaxsvi {

struct SizeQuestion {
  double half_width;
  double enough[2];    // The -target and +target at which the ends are cut off,
  double reported[2];  // and what is reported for an end that is.
  double miss;         // 1 - level.
  double rows, fewest_rows;
};

// The least number of rows at which the interval is no wider than wanted. The width may jump or
// stay flat, so secant steps in the noise's size alternate with bisection.
inline double sample_size(Worker& worker, const SizeQuestion& question) {
  constexpr double kMostRows = 1e15;
  const auto shrink = [&](double rows) { return std::sqrt(question.rows / rows); };
  const auto excess = [&](double rows) {
    worker.critical.set_level(std::log(question.miss), shrink(rows));
    double width = 0;
    for (int side = 0; side < 2; side++) {
      worker.find_end(side ? 1 : -1, question.enough[side]);
      const double end = worker.witnesses[side].value;
      width += end >= question.enough[side] ? question.reported[side] : end;
    }
    return width / 2 - question.half_width;
  };
  // Too few rows, and enough. The first secant runs to the width of zero at infinitely many.
  double too_few = question.fewest_rows - 1, enough = kInfinity;
  double last_shrink = 0, last_excess = -question.half_width;
  double rows = greater(std::ceil(question.rows), question.fewest_rows);
  for (int trial = 0; trial < 200; trial++) {
    const double here = excess(rows);
    if (std::isnan(here)) return here;
    (here > 0 ? too_few : enough) = rows;
    if (enough - too_few <= greater(1, 1e-6 * too_few) || too_few >= kMostRows) break;
    const double root = shrink(rows) - here * (shrink(rows) - last_shrink) / (here - last_excess);
    last_shrink = shrink(rows), last_excess = here;
    rows = question.rows / square(root);
    const bool trusts_secant = trial < 4 || trial % 2;
    if (!(trusts_secant && root > 0 && rows >= too_few && rows <= enough)) {
      rows = enough == kInfinity ? 16 * too_few : std::sqrt(greater(too_few, 1) * enough);
    }
    rows = lesser(greater(std::ceil(rows), too_few + 1), lesser(enough - 1, kMostRows));
  }
  return enough;
}

}  // namespace jaxsvi
