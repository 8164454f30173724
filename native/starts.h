// Cells from which a new ascent may find another peak. Each is a known cell, changed at random.
//
// No one kind of change finds every peak, so they take turns. The draws are the same in every
// search, so the same problem always gets the same answer.
#pragma once

#include "ridge_test.h"

namespace jaxsvi {

class Random {
 public:
  double uniform() {
    state_ = state_ * 6364136223846793005u + 1442695040888963407u;
    return double(state_ >> 11) * 0x1p-53;
  }
  int below(int count) { return int(uniform() * count); }
  int sign() { return below(2) ? 1 : -1; }

 private:
  uint64_t state_ = 0;
};

// The state at a pair's other bound if it has two and is at one, or else across this facet.
inline State far_across(State state, int side, Range bounds) {
  if (state == kAtLower && bounds.high < kInfinity) return kAtUpper;
  if (state == kAtUpper && bounds.low > -kInfinity) return kAtLower;
  return across(state, side);
}

class Starts {
 public:
  Random random;

  Starts(Cell& cell, Sizes sizes, Arena& arena) : cell_(cell) {
    const int most = padded(Experiment::most_rows(sizes));
    direction_ = arena.take<double>(Experiment::most_normals(sizes));
    rates_ = arena.take<double>(most);
    values_ = arena.take<double>(most);
  }

  // Change a cell in the way that this turn has. False if that leads nowhere.
  bool change(State* states, int turn, Aim aim) {
    const int way = turn % 5;
    if (way >= 3) {
      flip(states, way == 3 ? square(random.uniform()) : 0);
      return true;
    }
    if (!cell_.enter(states)) return false;
    if (way == 0) push(states, aim.sign);
    if (way == 1) align(states);
    return way < 2 || follow_noise(states, aim);
  }

 private:
  Cell& cell_;
  double *direction_, *rates_, *values_;

  int kinks() const { return cell_.rows() - kParts; }
  int any_kink() { return kParts + random.below(kinks()); }

  // In standard errors. One change in four takes kinks at any distance.
  double any_reach() {
    const double reach = 8 * random.uniform();
    return reach < 6 ? reach : kInfinity;
  }

  // Give a kink or two another state, and this share of the rest.
  void flip(State* states, double share) {
    const int first = any_kink();
    for (int r = kParts; r < cell_.rows(); r++) {
      if (r != first && random.uniform() > share + 0.5 / kinks()) continue;
      const Choices choices = cell_.experiment->choices(r);
      const State other = choices.states[random.below(choices.count - 1)];
      set(states[r], other != states[r] ? other : choices.states[choices.count - 1]);
    }
  }

  // Cross all the kinks that push one row the same way. Like variables then change together.
  void push(State* states, int sign) {
    const int row = random.below(3) ? any_kink() : kTarget;
    const int way = row == kTarget && random.below(2) ? sign : random.sign();
    const auto strength = [&](int r) {
      const double curvature = greater(std::fabs(cell_.curvature(r)), cell_.tolerance());
      return std::fabs(cell_.response(row, r)) / std::sqrt(curvature);
    };
    const double reach = any_reach(), least = random.below(2) ? 0 : 0.9 * strength(any_kink());
    const bool goes_far = random.below(2);
    each(kinks(), [&](int i) {
      const int r = kParts + i, side = way * cell_.response(row, r) > 0 ? 1 : -1;
      const bool has_facet = cell_.gap({r, side}, 0) < kInfinity;
      if (!(has_facet && strength(r) > least && cell_.distance({r, side}) <= reach)) return;
      states[r] = goes_far ? far_across(states[r], side, cell_.experiment->bounds[r])
                           : across(states[r], side);
    });
  }

  // Give the near kinks all one state. Many ridges meet at a vertex, and earn it a long reach.
  void align(State* states) {
    const int choice = random.below(6);
    const State model = states[any_kink()];
    const bool takes_all = random.below(2);
    const double reach = any_reach();
    each(kinks(), [&](int i) {
      const int r = kParts + i;
      const Choices choices = cell_.experiment->choices(r);
      if ((takes_all || states[r] == model) && cell_.distance_to_kink(r) <= reach) {
        states[r] = choices.states[choice % choices.count];
      }
    });
  }

  // Move the noise from the observation along some of this cell's normals, and follow the solution
  // from cell to cell, until the target reaches the aim. It finds wide cells behind thin ones.
  bool follow_noise(State* states, Aim aim) {
    const Tableau& tableau = cell_.tableau;
    fill(direction_, 0, tableau.normals);
    do {
      const int r = random.below(cell_.rows());
      const double weight = (r < kParts ? aim.sign : random.sign()) * cell_.weight[r];
      const double factor = weight * random.uniform();
      each(tableau.normals, [&](int n) { direction_[n] += factor * tableau.noise(n)[r]; });
    } while (random.below(3));
    const double size =
        std::sqrt(sum(tableau.normals, [&](int n) { return square(direction_[n]); }));
    if (!(size > 0)) return false;
    const double length = (1 + 5 * random.uniform()) / size;

    copy(states, cell_.experiment->states, cell_.rows());
    double position = 0;
    for (int steps = 0; steps < 4 * cell_.rows(); steps++) {
      if (!cell_.move_to(states)) return false;
      multiply(rates_, tableau.noise(), tableau.stride, direction_, tableau.normals);
      const auto facet_of = [&](int r) { return Facet{r, rates_[r] < 0 ? 1 : -1}; };
      const Greatest first = greatest(cell_.rows(), [&](int r) {
        const double rate = std::fabs(rates_[r]), gap = cell_.gap(facet_of(r), tableau.values[r]);
        return rate > cell_.tolerance() * tableau.noise_terms[r] * size ? -gap / rate : -kInfinity;
      });
      position = greater(position, -first.value);
      if (position >= length) break;
      each(tableau.stride, [&](int r) { values_[r] = tableau.values[r] + position * rates_[r]; });
      const Crossing crossing = cell_.crossing(facet_of(first.at), values_);
      if (aim.sign * (values_[0] + values_[1]) >= aim.value || crossing.first.row < 0) break;
      crossing.apply(states);
    }
    return true;
  }
};

}  // namespace jaxsvi
