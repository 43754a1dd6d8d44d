/* For fault_drill.py: makes one process's reads or writes in one folder go wrong.
 *
 * FAULT is "KIND RANK FIRST COUNT FOLDER". Of that rank's calls of the kind's sort on files in the
 * folder, COUNT go wrong from the FIRST on. Each that does leaves a mark beside the folder.
 */
#define _GNU_SOURCE
#include <dlfcn.h>
#include <errno.h>
#include <fcntl.h>
#include <limits.h>
#include <signal.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/uio.h>
#include <unistd.h>

static char kind[32], folder[PATH_MAX];
static long first, count, calls;

__attribute__((constructor)) static void read_settings(void) {
    const char *fault = getenv("FAULT"), *own = getenv("OMPI_COMM_WORLD_RANK");
    int rank;
    if (!own) own = getenv("PMI_RANK");
    if (!fault || !own) return;
    sscanf(fault, "%31s %d %ld %ld %4000[^\n]", kind, &rank, &first, &count, folder);
    if (rank != atoi(own)) count = 0;
}

static int is(const char *name) { return strcmp(kind, name) == 0; }

static int strikes(int descriptor, int is_write) {
    char link[64], path[PATH_MAX + 16];
    if (!count || is_write == (strstr(kind, "read") != NULL)) return 0;
    snprintf(link, sizeof link, "/proc/self/fd/%d", descriptor);
    ssize_t length = readlink(link, path, PATH_MAX - 1);
    if (length < 0) return 0;
    path[length] = 0;
    if (strncmp(path, folder, strlen(folder)) || strstr(path, "run.lock")) return 0;
    /* No program can know that a line it appended went nowhere. MPI-IO does lose field data. */
    if (is("lost-write") && !strstr(path, ".h5.partial")) return 0;
    if (++calls < first || calls >= first + count) return 0;
    snprintf(path, sizeof path, "%s.struck", folder);
    close(open(path, O_CREAT | O_WRONLY, 0666));
    if (is("kill")) raise(SIGKILL);
    return 1;
}

static ssize_t fail(void) {
    errno = is("full-disk") ? ENOSPC : EIO;
    return -1;
}

#define REAL(name) ((__typeof__(name) *)dlsym(RTLD_NEXT, #name))

/* The rest of the arguments are the offset, or nothing. */
#define WRITE(name, ...)                                                           \
    if (!strikes(descriptor, 1)) return REAL(name)(descriptor, data, size, ##__VA_ARGS__); \
    if (is("short-write")) return REAL(name)(descriptor, data, (size + 1) / 2, ##__VA_ARGS__); \
    return is("lost-write") ? (ssize_t)size : fail();

#define READ(name, ...)                                                            \
    if (!strikes(descriptor, 0)) return REAL(name)(descriptor, data, size, ##__VA_ARGS__); \
    if (is("short-read")) return REAL(name)(descriptor, data, (size + 1) / 2, ##__VA_ARGS__); \
    return fail();

ssize_t write(int descriptor, const void *data, size_t size) { WRITE(write) }
ssize_t pwrite(int descriptor, const void *data, size_t size, off_t at) { WRITE(pwrite, at) }
ssize_t pwrite64(int descriptor, const void *data, size_t size, off64_t at) { WRITE(pwrite64, at) }
ssize_t read(int descriptor, void *data, size_t size) { READ(read) }
ssize_t pread(int descriptor, void *data, size_t size, off_t at) { READ(pread, at) }
ssize_t pread64(int descriptor, void *data, size_t size, off64_t at) { READ(pread64, at) }

/* A vector's first part stands for all of it, which a short write may do anyway. */
ssize_t writev(int descriptor, const struct iovec *parts, int number) {
    if (!strikes(descriptor, 1)) return REAL(writev)(descriptor, parts, number);
    if (is("short-write")) return REAL(write)(descriptor, parts->iov_base, (parts->iov_len + 1) / 2);
    return is("lost-write") ? (ssize_t)parts->iov_len : fail();
}

ssize_t pwritev(int descriptor, const struct iovec *parts, int number, off_t at) {
    if (!strikes(descriptor, 1)) return REAL(pwritev)(descriptor, parts, number, at);
    if (is("short-write")) return REAL(pwrite)(descriptor, parts->iov_base, (parts->iov_len + 1) / 2, at);
    return is("lost-write") ? (ssize_t)parts->iov_len : fail();
}
