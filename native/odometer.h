// Count through all the cells that some kinks make, changing one kink at a time.
#pragma once

#include "experiment.h"

namespace jaxsvi {

class Odometer {
 public:
  State* states;

  Odometer(Sizes sizes, Arena& arena) : states(arena.take<State>(Experiment::most_rows(sizes))) {}

  // The kinks that get no wheel stay as they are in the fit's cell.
  void start(const Experiment& experiment) {
    experiment_ = &experiment, count_ = 0, cells_ = 1;
    copy(states, experiment.states, experiment.rows);
  }

  void add_wheel(int row) {
    const Choices choices = choices_of(row);
    set(states[row], choices.states[0]);
    cells_ *= choices.count;
    if (choices.count > 1 && count_ < kMostWheels) wheels_[count_++] = {row, 0, 1};
  }

  // It can count through no more than `kMostCells`.
  double cells() const { return cells_; }
  static constexpr double kMostCells = 1 << 16;

  // A reflected Gray code. False after the last cell.
  bool advance() {
    for (int w = 0; w < count_; w++) {
      Wheel& wheel = wheels_[w];
      const Choices choices = choices_of(wheel.row);
      const int next = wheel.position + wheel.way;
      if (next >= 0 && next < choices.count) {
        set(states[wheel.row], choices.states[wheel.position = next]);
        return true;
      }
      wheel.way = -wheel.way;
    }
    return false;
  }

 private:
  static constexpr int kMostWheels = 16;
  struct Wheel {
    int row, position, way;
  };
  const Experiment* experiment_ = nullptr;
  Wheel wheels_[kMostWheels];
  int count_ = 0;
  double cells_ = 1;

  Choices choices_of(int row) const {
    return Choices(experiment_->states[row], experiment_->bounds[row]);
  }
};

}  // namespace jaxsvi
