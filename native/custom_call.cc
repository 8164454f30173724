// The library's exports: the custom call for XLA's CPU, and what Python needs to watch over it.
#include <new>

#include "threads.h"
#include "xla/ffi/api/ffi.h"

#ifdef _WIN32
#define EXPORT extern "C" __declspec(dllexport)
#else
#define EXPORT extern "C" __attribute__((visibility("default")))
#endif

namespace jaxsvi {
namespace {

namespace ffi = xla::ffi;
using Flags = ffi::Buffer<ffi::PRED>;
using Floats = ffi::AnyBuffer;

int interrupted = 0;
std::atomic<int64_t> targets_done{0};

Numbers numbers(const Floats& array) {
  return {array.untyped_data(), array.element_type() == ffi::F32};
}

bool has_floats(const Floats& array, size_t count) {
  return (array.element_type() == ffi::F32 || array.element_type() == ffi::F64) &&
         array.element_count() == count;
}

// The size of an axis, counted from the last.
size_t axis(const Floats& array, size_t from_end) {
  const auto shape = array.dimensions();
  return shape.size() > from_end ? size_t(shape[shape.size() - 1 - from_end]) : 0;
}

ffi::Error work_on(Job& job) {
  try {
    job.work();
  } catch (const std::bad_alloc&) {
    return {ffi::ErrorCode::kResourceExhausted, "jaxsvi's search for cells ran out of memory."};
  }
  if (!Interrupt{&interrupted}.is_raised()) return ffi::Error::Success();
  return {ffi::ErrorCode::kCancelled, "jaxsvi's search for cells was interrupted."};
}

// This thread works too, and none waits for the others.
ffi::Future run(ffi::ThreadPool pool, const Call& call) {
  const auto job = std::make_shared<Job>(call, Interrupt{&interrupted}, targets_done);
  // Waking a thread takes as long as a few small tasks.
  const size_t worth = job->tasks() / (call.sizes.pairs > 16 ? 1 : 8);
  const int64_t threads = std::max<int64_t>(1, std::min(pool.num_threads(), int64_t(worth)));
  ffi::CountDownPromise finished(threads);
  ffi::Future future(finished);
  for (int64_t other = 1; other < threads; other++) {
    pool.Schedule([job, finished]() mutable { finished.CountDown(work_on(*job)); });
  }
  finished.CountDown(work_on(*job));
  return future;
}

ffi::Future search_cells(ffi::ThreadPool pool, Floats tableau, Floats values, Floats held,
                         Floats lower, Floats upper, Floats spread_of_f, Flags basic, Floats primal,
                         Floats dual_v, Floats dual_w, Flags own, Floats critical, Floats settings,
                         ffi::Result<Floats> answers, ffi::ResultBuffer<ffi::S8> states,
                         ffi::ResultBuffer<ffi::S8> faces, ffi::ResultBuffer<ffi::S32> marks,
                         int32_t question, int32_t variables) {
  const size_t k = axis(values, 0), d = axis(spread_of_f, 0), ranks = axis(critical, 0);
  const size_t targets = axis(settings, 1), tasks = settings.element_count() / kSettings;
  const size_t fits = targets ? tasks / targets : 0, pairs = fits * k;
  bool is_valid = d <= k && k < 1 << 20 && ranks > 0 && ranks < 1 << 20 && question >= 0 &&
                  question <= kSampleSize && fits * targets == tasks &&
                  has_floats(tableau, pairs * (k + d)) && has_floats(spread_of_f, fits * d) &&
                  has_floats(critical, tasks * ranks) && has_floats(settings, tasks * kSettings) &&
                  has_floats(*answers, 3 * tasks) && basic.element_count() == pairs &&
                  own.element_count() == tasks * k && states->element_count() == 3 * tasks * k &&
                  faces->element_count() == 3 * tasks * k && marks->element_count() == 9 * tasks;
  for (const Floats& array : {values, held, lower, upper}) is_valid &= has_floats(array, pairs);
  for (const Floats& array : {primal, dual_v, dual_w}) is_valid &= has_floats(array, tasks * k);
  if (!is_valid || !tasks) {
    ffi::CountDownPromise finished(1);
    ffi::Future future(finished);
    finished.CountDown(answers->element_count()
                           ? ffi::Error::InvalidArgument("jaxsvi's search was given unlike arrays.")
                           : ffi::Error::Success());
    return future;
  }
  return run(pool, {Question(question),
                    {int(k), int(d), variables},
                    fits,
                    targets,
                    int(ranks),
                    {numbers(tableau), numbers(values), numbers(held), numbers(lower),
                     numbers(upper), numbers(spread_of_f), basic.typed_data()},
                    {numbers(primal), numbers(dual_v), numbers(dual_w), own.typed_data()},
                    numbers(critical),
                    numbers(settings),
                    numbers(*answers),
                    states->typed_data(),
                    faces->typed_data(),
                    marks->typed_data()});
}

XLA_FFI_DEFINE_HANDLER(handler, search_cells,
                       ffi::Ffi::Bind()
                           .Ctx<ffi::ThreadPool>()
                           .Arg<Floats>()  // tableau
                           .Arg<Floats>()  // values
                           .Arg<Floats>()  // held
                           .Arg<Floats>()  // lower
                           .Arg<Floats>()  // upper
                           .Arg<Floats>()  // spread_of_f
                           .Arg<Flags>()   // basic
                           .Arg<Floats>()  // primal
                           .Arg<Floats>()  // dual_v
                           .Arg<Floats>()  // dual_w
                           .Arg<Flags>()   // own
                           .Arg<Floats>()  // critical
                           .Arg<Floats>()  // settings
                           .Ret<Floats>()
                           .Ret<ffi::Buffer<ffi::S8>>()
                           .Ret<ffi::Buffer<ffi::S8>>()
                           .Ret<ffi::Buffer<ffi::S32>>()
                           .Attr<int32_t>("question")
                           .Attr<int32_t>("variables"));

}  // namespace

EXPORT XLA_FFI_Error* jaxsvi_search_cells(XLA_FFI_CallFrame* frame) { return handler(frame); }

// While this is set, every call in the process fails as soon as it can.
EXPORT void jaxsvi_interrupt(int is_raised) {
  __atomic_store_n(&interrupted, is_raised, __ATOMIC_RELAXED);
}

EXPORT int64_t jaxsvi_targets_done() { return targets_done; }

}  // namespace jaxsvi
