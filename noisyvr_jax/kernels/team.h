// The threads of one fit. They start when work is first shared, and end with the `Team`.
#pragma once

#include <atomic>
#include <chrono>
#include <condition_variable>
#include <functional>
#include <memory>
#include <mutex>
#include <thread>
#include <vector>

#ifdef __SSE2__
#include <xmmintrin.h>
#endif

namespace NOISYVR_WIDTH {

// Takes subnormal numbers for zero while it lives, as XLA does. They are slow, and all threads must
// round alike.
struct FlushSubnormals {
#ifdef __SSE2__
  unsigned before = _mm_getcsr();
  FlushSubnormals() { _mm_setcsr(before | 0x8040); }
  ~FlushSubnormals() { _mm_setcsr(before); }
#endif
};

class Team {
 public:
  // Gets the number of a chunk of work, and that of the thread. It must not throw.
  using Work = std::function<void(int, int)>;

  explicit Team(int size) : size_(std::max(size, 1)) {}
  Team(const Team &) = delete;

  ~Team() {
    post(nullptr);
    for (auto &thread : threads_) thread.join();
  }

  int size() const { return size_; }

  // Deals the chunks out in order. The caller works too, and never waits for a thread to wake.
  void run(int chunks, const Work &work) {
    auto job = std::make_shared<Job>(work, chunks);
    if (chunks > 1 && size_ > 1) {
      post(job);
      for (int k = threads_.size() + 1; k < std::min(chunks, size_); k++)
        threads_.emplace_back([this, k] { serve(k); });
    }
    job->help(0);
    while (job->finished < chunks) std::this_thread::yield();
  }

 private:
  struct Job {
    const Work &work;
    const int chunks;
    std::atomic<int> next{0}, finished{0};

    Job(const Work &work, int chunks) : work(work), chunks(chunks) {}

    void help(int thread) {
      [[maybe_unused]] FlushSubnormals flush;
      if (thread >= chunks) return;
      for (int chunk; (chunk = next++) < chunks; finished++) work(chunk, thread);
    }
  };

  void post(std::shared_ptr<Job> job) {
    std::lock_guard lock(mutex_);
    job_ = std::move(job), posted_++;
    wake_.notify_all();
  }

  void serve(int thread) {
    using Clock = std::chrono::steady_clock;
    for (unsigned seen = 0;;) {
      // Waking takes as long as a small product, so a thread stays up for the next one.
      auto bedtime = Clock::now() + std::chrono::milliseconds(1);
      while (posted_ == seen && Clock::now() < bedtime) std::this_thread::yield();
      std::unique_lock lock(mutex_);
      wake_.wait(lock, [&] { return posted_ != seen; });
      auto job = job_;
      seen = posted_;
      lock.unlock();
      if (!job) return;
      job->help(thread);
    }
  }

  const int size_;
  std::vector<std::thread> threads_;
  std::mutex mutex_;
  std::condition_variable wake_;
  std::shared_ptr<Job> job_;  // Null tells the threads to end.
  std::atomic<unsigned> posted_{0};
};

}  // namespace NOISYVR_WIDTH
