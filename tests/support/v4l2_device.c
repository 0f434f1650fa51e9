/* Stand-in V4L2 cameras, for LD_PRELOAD. The folder $CAMERAS/N is /dev/videoN, for N from 900 to 999. It holds:
 *
 *   modes          lines of "FOURCC WIDTH HEIGHT RATE"; the first is the current mode. Without it, there is no device
 *   FOURCC-WIDTH   the bytes of a frame
 *   stall, damage, unplug
 *                  if present: no frame comes, every buffer is marked as damaged, or the device is gone
 *   narrow         if present: the bus has room only for MJPEG
 *   events         written here: "start FOURCC WIDTH RATE", "close", and "spin" for requests that never pause
 *
 * As a driver does, it grants the nearest mode without an error, lets one descriptor stream, and blocks in VIDIOC_DQBUF
 * unless it was opened with O_NONBLOCK.
 */
#define _GNU_SOURCE
#include <dlfcn.h>
#include <errno.h>
#include <fcntl.h>
#include <linux/videodev2.h>
#include <stdarg.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/mman.h>
#include <sys/syscall.h>
#include <time.h>
#include <unistd.h>

enum { FIRST = 900, DEVICES = 100, BUFFERS = 4, BUFFER_BYTES = 2 << 20, MODES = 16, SPIN = 2000 };

struct mode { char format[5]; int width, height, rate; };
static struct device {
    int open, fd, blocking, modes, queued[BUFFERS], refusals;
    struct mode offered[MODES], mode;
    double due, counted_from;
} devices[DEVICES];

static int fail(int code) { errno = code; return -1; }

static double now(void) {
    struct timespec time;
    clock_gettime(CLOCK_MONOTONIC, &time);
    return time.tv_sec + time.tv_nsec / 1e9;
}

static const char *path_of(struct device *d, const char *name) {
    static __thread char path[4096];
    snprintf(path, sizeof path, "%s/%d/%s", getenv("CAMERAS"), FIRST + (int)(d - devices), name);
    return path;
}

static int has(struct device *d, const char *name) { return access(path_of(d, name), F_OK) == 0; }

static void note(struct device *d, const char *format, ...) {
    FILE *events = fopen(path_of(d, "events"), "a");
    va_list values;
    va_start(values, format);
    vfprintf(events, format, values);
    va_end(values);
    fclose(events);
}

static struct device *device_of(int fd) {
    for (struct device *d = devices; d < devices + DEVICES; d++)
        if (d->open && d->fd == fd) return d;
    return NULL;
}

static int open_any(const char *path, int flags, int permissions) {
    int number;
    if (sscanf(path, "/dev/video%d", &number) != 1 || number < FIRST || number >= FIRST + DEVICES)
        return syscall(SYS_openat, AT_FDCWD, path, flags, permissions);
    struct device *d = &devices[number - FIRST];
    if (d->open) return fail(EBUSY);
    FILE *file = has(d, "unplug") ? NULL : fopen(path_of(d, "modes"), "r");
    if (!file) return fail(ENOENT);
    *d = (struct device){.blocking = !(flags & O_NONBLOCK), .fd = memfd_create("camera", MFD_CLOEXEC)};
    for (struct mode *m = d->offered; d->modes < MODES; m++, d->modes++)
        if (fscanf(file, "%4s %d %d %d", m->format, &m->width, &m->height, &m->rate) != 4) break;
    fclose(file);
    d->mode = d->offered[0];
    d->open = 1;
    return ftruncate(d->fd, BUFFERS * BUFFER_BYTES) ? -1 : d->fd;
}

#define OPEN(name) \
    int name(const char *path, int flags, ...) { \
        va_list rest; \
        va_start(rest, flags); \
        int permissions = va_arg(rest, int); \
        va_end(rest); \
        return open_any(path, flags, permissions); \
    }
OPEN(open)
OPEN(open64)

int close(int fd) {
    struct device *d = device_of(fd);
    if (d) note(d, "close\n"), d->open = 0;
    return syscall(SYS_close, fd);
}

static void choose(struct device *d, const void *format, int width, int rate) {
    long best = -1;
    for (struct mode *m = d->offered; m < d->offered + d->modes; m++) {
        long distance = (memcmp(m->format, format, 4) != 0) * 100000000L + abs(m->width - width) * 1000L;
        distance += abs(m->rate - rate);
        if (best < 0 || distance < best) best = distance, d->mode = *m;
    }
}

static int dequeue(struct device *d, struct v4l2_buffer *buffer) {
    for (;; usleep(1000)) {
        if (has(d, "unplug")) return fail(ENODEV);
        if (!has(d, "stall") && now() >= d->due) break;
        if (now() - d->counted_from > 0.5) d->counted_from = now(), d->refusals = 0;
        if (!d->blocking && ++d->refusals == SPIN) note(d, "spin\n");
        if (!d->blocking) return fail(EAGAIN);
    }
    int index = 0;
    while (index < BUFFERS && !d->queued[index]) index++;
    if (index == BUFFERS) return fail(EINVAL);
    char name[32], *memory = mmap(NULL, BUFFER_BYTES, PROT_WRITE, MAP_SHARED, d->fd, index * BUFFER_BYTES);
    snprintf(name, sizeof name, "%s-%d", d->mode.format, d->mode.width);
    FILE *frame = fopen(path_of(d, name), "r");
    buffer->bytesused = fread(memory, 1, BUFFER_BYTES, frame);
    fclose(frame);
    munmap(memory, BUFFER_BYTES);
    double time = now();
    buffer->index = index;
    buffer->flags = has(d, "damage") ? V4L2_BUF_FLAG_ERROR : 0;
    buffer->timestamp = (struct timeval){time, (time - (long)time) * 1e6};
    d->queued[index] = 0;
    d->due = time + 1.0 / d->mode.rate;
    return 0;
}

int ioctl(int fd, unsigned long request, ...) {
    va_list rest;
    va_start(rest, request);
    void *argument = va_arg(rest, void *);
    va_end(rest);
    struct device *d = device_of(fd);
    if (!d) return syscall(SYS_ioctl, fd, request, argument);
    struct v4l2_pix_format *picture = &((struct v4l2_format *)argument)->fmt.pix;
    struct v4l2_captureparm *timing = &((struct v4l2_streamparm *)argument)->parm.capture;
    struct v4l2_buffer *buffer = argument;
    switch ((unsigned)request) {
    case VIDIOC_QUERYCAP:
        *(struct v4l2_capability *)argument =
            (struct v4l2_capability){.capabilities = V4L2_CAP_VIDEO_CAPTURE | V4L2_CAP_STREAMING};
        return 0;
    case VIDIOC_G_INPUT:
        *(int *)argument = 0;
        return 0;
    case VIDIOC_S_FMT:
        choose(d, &picture->pixelformat, picture->width, 30);
        /* fall through */
    case VIDIOC_G_FMT:
        *picture = (struct v4l2_pix_format){.width = d->mode.width, .height = d->mode.height, .field = V4L2_FIELD_NONE};
        memcpy(&picture->pixelformat, d->mode.format, 4);
        return 0;
    case VIDIOC_S_PARM: {
        struct mode current = d->mode;
        choose(d, current.format, current.width, timing->timeperframe.denominator / timing->timeperframe.numerator);
    } /* fall through */
    case VIDIOC_G_PARM:
        timing->capability = V4L2_CAP_TIMEPERFRAME;
        timing->timeperframe = (struct v4l2_fract){1, d->mode.rate};
        return 0;
    case VIDIOC_REQBUFS:
        ((struct v4l2_requestbuffers *)argument)->count = BUFFERS;
        return 0;
    case VIDIOC_QUERYBUF:
        buffer->length = BUFFER_BYTES;
        buffer->m.offset = buffer->index * BUFFER_BYTES;
        return 0;
    case VIDIOC_QBUF:
        d->queued[buffer->index] = 1;
        return 0;
    case VIDIOC_DQBUF:
        return dequeue(d, buffer);
    case VIDIOC_STREAMON:
        if (has(d, "narrow") && strcmp(d->mode.format, "MJPG")) return fail(ENOSPC);
        note(d, "start %s %d %d\n", d->mode.format, d->mode.width, d->mode.rate);
        return 0;
    case VIDIOC_ENUMINPUT:
    case VIDIOC_STREAMOFF:
        return 0;
    }
    return fail(ENOTTY);
}
