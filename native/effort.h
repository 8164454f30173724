// How much a search may spend. More of it can only find more points that the rule accepts.
#pragma once

#include "climb.h"

namespace jaxsvi {

// For one step of a search. Its arithmetic is limited as well as its visits, since that of a visit
// grows as the cube of the kinks.
struct Allowance {
  double visits, work;
};

struct Effort {
  double most_cells;  // If the kinks within reach make no more than this, all are tested.
  double sure_turns;  // New starts that are made whatever they cost.
  Allowance new_starts, classes, polish;

  // The climb must be in the fit's cell.
  explicit Effort(const Climb& climb) {
    const Problem& problem = *climb.experiment.problem;
    const double kinks = climb.experiment.rows - kParts;
    const double coupling = greater(greatest_push(climb.cell), problem.inflation);
    const double strength = lesser(coupling / kStrongCoupling, 1);
    const double visits =
        kinks * greater(kVisitsForEachPair * kinks * strength * square(strength), 1);
    const double work = kWorkForEachKink * greater(strength, 1 / kStrongCoupling) *
                        greater(lesser(kinks, kKinksAtOnce), 40);
    // Under strong coupling this grows with a visit's cost, so that the classes' turns stay many.
    const double growth =
        lesser(square(kinks / 32), kMostGrowth) * lesser(coupling / (4 * kStrongCoupling), 1);
    const bool has_classes = kinks > kFewestForClasses && coupling > kWeakCoupling;
    most_cells = greater(kFewCells, 2 * visits);
    sure_turns = problem.is_large ? 0 : lesser(kinks / 3, kSureTurns);
    new_starts = {visits, work};
    classes = {has_classes ? visits : 0, work * greater(growth, 1)};
    polish = {visits, work / 2};
  }

 private:
  static constexpr double kFewCells = 256, kFewestForClasses = 16, kMostGrowth = 32;
  static constexpr double kVisitsForEachPair = 8, kWorkForEachKink = 1.5e6, kSureTurns = 20;

  // The most standard errors that any row would move, if each kink were passed by one of its own.
  static double greatest_push(const Cell& cell) {
    const auto push_on = [&](int r) {
      double total = 0;
      for (int c = kParts; c < cell.rows() && cell.spread[r] > 0; c++) {
        total += std::fabs(cell.steepening(r, c));
      }
      return total;
    };
    return greatest(cell.rows(), push_on).value;
  }
};

}  // namespace jaxsvi
