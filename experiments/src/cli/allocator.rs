//! Keeping freed memory for the next iteration.

/// glibc gives each large matrix pages of its own, and returns them when it is freed. The kernel then clears them again
/// for the next, which a filter would pay for in every iteration.
#[cfg(all(target_os = "linux", target_env = "gnu"))]
#[allow(unsafe_code)]
pub fn keep_freed_memory() {
    // glibc's greatest mmap threshold, and a trim threshold of twice that, as glibc itself would set.
    for (parameter, bytes) in
        [(libc::M_MMAP_THRESHOLD, 32 << 20), (libc::M_TRIM_THRESHOLD, 64 << 20), (libc::M_TOP_PAD, 64 << 20)]
    {
        // SAFETY: it takes two numbers, and is called before any other thread of ours has started.
        unsafe { libc::mallopt(parameter, bytes) };
    }
}

#[cfg(not(all(target_os = "linux", target_env = "gnu")))]
pub fn keep_freed_memory() {}
