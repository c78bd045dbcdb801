/* Leaves in its object the system and the processor that it was compiled for. It is not put in the
 * unit. */
#if defined(_WIN32)
#define SYSTEM "win32"
#elif defined(__ENVIRONMENT_MAC_OS_X_VERSION_MIN_REQUIRED__)
#define SYSTEM "darwin"
#elif defined(__linux__) && !defined(__ANDROID__)
#define SYSTEM "linux"
#else
#define SYSTEM "unknown"
#endif

#if defined(__arm64ec__) /* ARM code that passes for x86-64 */
#define PROCESSOR "unknown"
#elif defined(__x86_64__) && __SIZEOF_POINTER__ == 8
#define PROCESSOR "x86_64"
#elif defined(__i386__)
#define PROCESSOR "x86"
#elif defined(__aarch64__) && __SIZEOF_POINTER__ == 8
#define PROCESSOR "aarch64"
#elif defined(__arm__)
#define PROCESSOR "aarch32"
#elif defined(__riscv) && __SIZEOF_POINTER__ == 8
#define PROCESSOR "riscv64"
#elif defined(__powerpc64__)
#define PROCESSOR "ppc64"
#else
#define PROCESSOR "unknown"
#endif

const char target[] = "govern builds for <" SYSTEM " " PROCESSOR ">";
