/* A stand-in for the CUDA driver. It is not a GPU: it holds callers to the documented rules.
 *
 * - The host cannot touch a device address. The bytes are in a second mapping.
 * - A copy takes effect only when its stream is waited for, and a "kernel" only when the whole
 *   context is, so that a missing wait shows as wrong bytes.
 * - A thread must have pushed the context.
 *
 * The standin_* functions are the tests' controls.
 */
#define _GNU_SOURCE
#include <pthread.h>
#include <stdint.h>
#include <stdlib.h>
#include <string.h>
#include <sys/mman.h>
#include <unistd.h>

enum { SUCCESS = 0, INVALID_VALUE = 1, INVALID_DEVICE = 101, INVALID_CONTEXT = 201 };
enum { NOT_SUPPORTED = 801, SYNC_MEMOPS = 6, DMA_BUF_SUPPORTED = 124 };

typedef struct allocation {
    uintptr_t device;
    char *bytes;
    size_t size;
    struct allocation *next;
} allocation;

typedef struct work {
    char *to;
    const char *from; /* NULL for a kernel, which fills with `value`. */
    int value;
    size_t size;
    struct work *next;
} work;

int standin_attributes[256], standin_flushes, standin_sync_memops, standin_copy_error;
size_t standin_copied_bytes;

static pthread_mutex_t mutex = PTHREAD_MUTEX_INITIALIZER;
static allocation *allocations;
static work *copies, *kernels;
static _Thread_local int pushed;
static int context, stream;

static char *bytes_at(uintptr_t device, size_t size) {
    char *found = NULL;
    pthread_mutex_lock(&mutex);
    for (allocation *a = allocations; a; a = a->next)
        if (device >= a->device && device + size <= a->device + a->size)
            found = a->bytes + (device - a->device);
    pthread_mutex_unlock(&mutex);
    return found;
}

static void enqueue(work **queue, work item) {
    pthread_mutex_lock(&mutex);
    while (*queue) queue = &(*queue)->next;
    *queue = memcpy(malloc(sizeof item), &item, sizeof item);
    pthread_mutex_unlock(&mutex);
}

static int drain(work **queue) {
    if (!pushed) return INVALID_CONTEXT;
    pthread_mutex_lock(&mutex);
    for (work *item; (item = *queue); free(item)) {
        if (item->from) {
            memcpy(item->to, item->from, item->size);
            standin_copied_bytes += item->size;
        } else {
            memset(item->to, item->value, item->size);
        }
        *queue = item->next;
    }
    pthread_mutex_unlock(&mutex);
    return SUCCESS;
}

static int copy(char *to, const char *from, size_t size, void *on) {
    if (!pushed) return INVALID_CONTEXT;
    if (!to || !from || on != &stream) return INVALID_VALUE;
    if (!standin_copy_error) enqueue(&copies, (work){.to = to, .from = from, .size = size});
    return standin_copy_error;
}

/* A device address for these bytes, which are whole pages. */
uintptr_t standin_map(char *bytes, size_t size) {
    allocation *a = malloc(sizeof *a);
    void *device = mmap(NULL, size, PROT_NONE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);
    pthread_mutex_lock(&mutex);
    *a = (allocation){(uintptr_t)device, bytes, size, allocations};
    allocations = a;
    pthread_mutex_unlock(&mutex);
    return a->device;
}

void standin_launch_fill(uintptr_t device, int value, size_t size) {
    enqueue(&kernels, (work){.to = bytes_at(device, size), .value = value, .size = size});
}

static int cuInit(unsigned flags) { return flags ? INVALID_VALUE : SUCCESS; }

static int cuDeviceGet(int *device, int number) {
    *device = number;
    return number ? INVALID_DEVICE : SUCCESS;
}

static int cuDeviceGetAttribute(int *value, unsigned attribute) {
    *value = standin_attributes[attribute % 256];
    return SUCCESS;
}

static int cuDevicePrimaryCtxRetain(void **primary) {
    *primary = &context;
    return SUCCESS;
}

static int cuCtxPushCurrent(void *which) {
    if (which != &context) return INVALID_CONTEXT;
    pushed++;
    return SUCCESS;
}

static int cuCtxPopCurrent(void **which) {
    if (!pushed) return INVALID_CONTEXT;
    pushed--;
    *which = &context;
    return SUCCESS;
}

static int cuCtxSynchronize(void) {
    drain(&kernels);
    return drain(&copies);
}

static int cuStreamCreate(void **made) {
    *made = &stream;
    return pushed ? SUCCESS : INVALID_CONTEXT;
}

static int cuStreamSynchronize(void *which) {
    return which == &stream ? drain(&copies) : INVALID_VALUE;
}

static int cuMemcpyHtoDAsync(uintptr_t device, const char *host, size_t size, void *on) {
    return copy(bytes_at(device, size), host, size, on);
}

static int cuMemcpyDtoHAsync(char *host, uintptr_t device, size_t size, void *on) {
    return copy(host, bytes_at(device, size), size, on);
}

static int cuMemAlloc(uintptr_t *device, size_t size) {
    if (!pushed) return INVALID_CONTEXT;
    size += -size % getpagesize();
    *device = standin_map(calloc(size, 1), size);
    return SUCCESS;
}

static int cuMemFree(uintptr_t device) {
    return pushed && bytes_at(device, 1) ? SUCCESS : INVALID_VALUE;
}

static int cuPointerSetAttribute(const char *value, int attribute, uintptr_t device) {
    if (attribute != SYNC_MEMOPS || !bytes_at(device, 1)) return INVALID_VALUE;
    standin_sync_memops = *value;
    return SUCCESS;
}

/* The descriptor is no dma-buf. It holds the range's address and size, for a test to read. */
static int cuMemGetHandleForAddressRange(int *fd, uintptr_t device, size_t size) {
    uint64_t range[] = {device, size};
    if (!pushed) return INVALID_CONTEXT;
    if (!standin_attributes[DMA_BUF_SUPPORTED]) return NOT_SUPPORTED;
    if ((device | size) % getpagesize() || !bytes_at(device, size)) return INVALID_VALUE;
    *fd = memfd_create("standin-dmabuf", MFD_CLOEXEC);
    return write(*fd, range, sizeof range) == sizeof range ? SUCCESS : INVALID_VALUE;
}

static int cuFlushGPUDirectRDMAWrites(void) {
    standin_flushes++;
    return pushed ? SUCCESS : INVALID_CONTEXT;
}

#define ENTRY(function) {#function, function}
static const struct { const char *name; void *address; } entries[] = {
    ENTRY(cuCtxPopCurrent), ENTRY(cuCtxPushCurrent), ENTRY(cuCtxSynchronize), ENTRY(cuDeviceGet),
    ENTRY(cuDeviceGetAttribute), ENTRY(cuDevicePrimaryCtxRetain), ENTRY(cuFlushGPUDirectRDMAWrites),
    ENTRY(cuInit), ENTRY(cuMemAlloc), ENTRY(cuMemFree), ENTRY(cuMemGetHandleForAddressRange),
    ENTRY(cuMemcpyDtoHAsync), ENTRY(cuMemcpyHtoDAsync), ENTRY(cuPointerSetAttribute),
    ENTRY(cuStreamCreate), ENTRY(cuStreamSynchronize),
};

/* cuda-bindings finds every other function through this one. */
int cuGetProcAddress_v2(const char *name, void **address) {
    *address = NULL;
    for (size_t n = 0; n < sizeof entries / sizeof *entries; n++)
        if (!strcmp(name, entries[n].name)) *address = entries[n].address;
    return SUCCESS;
}
