// Count through all the cells that some kinks make, changing one kink at a time.
#pragma once

#include "experiment.h"

namespace jaxsvi {

class Odometer {
 public:
  State* states;

  Odometer(Sizes sizes, Arena& arena) : states(arena.take<State>(Experiment::most_rows(sizes))) {}

  // The kinks that get no wheel stay as they are in this cell.
  void start(const State* cell, int rows) {
    count_ = 0, cells_ = 1;
    copy(states, cell, rows);
  }

  void add_wheel(int row, Choices choices) {
    set(states[row], choices.states[0]);
    cells_ *= choices.count;
    if (choices.count > 1 && count_ < kMostWheels) wheels_[count_++] = {choices, row, 0, 1};
  }

  // It can count through no more than `kMostCells`.
  double cells() const { return cells_; }
  static constexpr double kMostCells = 1 << 16;

  // A reflected Gray code. False after the last cell.
  bool advance() {
    for (int w = 0; w < count_; w++) {
      Wheel& wheel = wheels_[w];
      const int next = wheel.position + wheel.way;
      if (next >= 0 && next < wheel.choices.count) {
        set(states[wheel.row], wheel.choices.states[wheel.position = next]);
        return true;
      }
      wheel.way = -wheel.way;
    }
    return false;
  }

 private:
  static constexpr int kMostWheels = 16;
  struct Wheel {
    Choices choices;
    int row, position, way;
  };
  Wheel wheels_[kMostWheels];
  int count_ = 0;
  double cells_ = 1;
};

}  // namespace jaxsvi
