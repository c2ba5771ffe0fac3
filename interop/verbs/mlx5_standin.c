/* A stand-in for the mlx5 driver, for LD_PRELOAD. The SoftRoCE devices that $STANDIN_DEVICES names
 * report Mellanox's vendor number, make DC targets, and register a memfd as if it were a dma-buf.
 * Those in $STANDIN_NO_LAG_DCT refuse targets, as a bond does whose firmware lacks that capability.
 *
 * It refuses what libmlx5 and Linux's mlx5_ib refuse. It cannot have the DC transport, so an
 * initiator sends a `struct request` to the target's socket, whose name is made of the GID and the
 * number in a token. With the right DC key it is given an RC queue pair in the target's protection
 * domain. From there on the bytes move by real RDMA, and SoftRoCE checks keys, bounds and access.
 */
#define _GNU_SOURCE
#include <dlfcn.h>
#include <errno.h>
#include <infiniband/mlx5dv.h>
#include <stdio.h>
#include <stdlib.h>
#include <sys/mman.h>
#include <sys/socket.h>
#include <sys/un.h>
#include <unistd.h>

#define NEXT(function, version) ((typeof(&function))dlvsym(RTLD_NEXT, #function, version))
#define VERB(function) NEXT(function, "IBVERBS_1.1")

enum {
    TO_INIT = IBV_QP_STATE | IBV_QP_PORT | IBV_QP_PKEY_INDEX | IBV_QP_ACCESS_FLAGS,
    TO_RTR = IBV_QP_STATE | IBV_QP_PATH_MTU | IBV_QP_AV | IBV_QP_MIN_RNR_TIMER,
    SLOTS = 128,
};

/* For the tests to read and set. standin.py has the same layout. */
struct {
    uint64_t dc_key;
    struct ibv_qp_attr init, rtr; /* Of the latest target. */
    unsigned access;              /* Of the latest registration. */
    volatile unsigned hold_from;  /* A region of this many bytes or more waits for a permit, */
    volatile int permits;         /* both to be registered and to be deregistered. */
    volatile int waiting, gave_up;
} standin;

struct request {
    uint64_t dc_key;
    union ibv_gid gid;
    uint32_t qp_num; /* The initiator's. */
    uint32_t is_leaving;
};

struct target {
    struct ibv_qp public;
    struct ibv_qp *holder; /* Keeps the PD, the CQ and the SRQ in use, and lends its number. */
    uint64_t dc_key;
    struct ibv_qp_attr init, rtr;
    int socket;
    pthread_t thread;
    struct slot {
        uint32_t initiator;
        struct ibv_qp *qp;
    } slots[SLOTS];
};

static bool is_listed(const char *variable, struct ibv_context *context) {
    char list[256], name[IBV_SYSFS_NAME_MAX + 2];
    snprintf(list, sizeof list, ",%s,", getenv(variable) ?: "");
    snprintf(name, sizeof name, ",%s,", ibv_get_device_name(context->device));
    return strstr(list, name);
}

static void *fail(int number) {
    errno = number;
    return NULL;
}

int ibv_query_device(struct ibv_context *context, struct ibv_device_attr *device) {
    int number = VERB(ibv_query_device)(context, device);
    if (number == 0 && is_listed("STANDIN_DEVICES", context)) device->vendor_id = 0x02c9;
    return number;
}

/* Memory */

static void wait_for_permit(size_t length) {
    if (standin.hold_from == 0 || length < standin.hold_from) return;
    standin.waiting = 1;
    for (int waits = 0; standin.permits == 0 && !standin.gave_up; usleep(10000))
        standin.gave_up = ++waits > 3000;
    standin.waiting = 0;
    standin.permits = 0;
}

struct ibv_mr *ibv_reg_mr_iova2(struct ibv_pd *pd, void *address, size_t length, uint64_t iova,
                                unsigned access) {
    standin.access = access;
    wait_for_permit(length);
    return NEXT(ibv_reg_mr_iova2, "IBVERBS_1.8")(pd, address, length, iova, access);
}

int ibv_dereg_mr(struct ibv_mr *mr) {
    wait_for_permit(mr->length);
    return VERB(ibv_dereg_mr)(mr);
}

struct ibv_mr *ibv_reg_dmabuf_mr(struct ibv_pd *pd, uint64_t offset, size_t length, uint64_t iova,
                                 int fd, int access) {
    if (!is_listed("STANDIN_DEVICES", pd->context))
        return NEXT(ibv_reg_dmabuf_mr, "IBVERBS_1.12")(pd, offset, length, iova, fd, access);
    if ((offset ^ iova) % getpagesize()) return fail(EINVAL);
    char *whole = mmap(NULL, offset + length, PROT_READ | PROT_WRITE, MAP_SHARED, fd, 0);
    if (whole == MAP_FAILED) return NULL;
    struct ibv_mr *mr = ibv_reg_mr_iova2(pd, whole + offset, length, iova, access);
    int number = errno;
    munmap(whole, offset + length); /* The pages stay pinned. */
    return mr ?: fail(number);
}

/* Initiators */

static struct ibv_qp *create_rc(const struct ibv_qp *target) {
    struct ibv_qp_init_attr shape = {
        .send_cq = target->recv_cq, .recv_cq = target->recv_cq, .srq = target->srq,
        .qp_type = IBV_QPT_RC};
    return ibv_create_qp(target->pd, &shape);
}

static void vacate(struct slot *slot) {
    if (slot->qp) VERB(ibv_destroy_qp)(slot->qp);
    *slot = (struct slot){0};
}

/* The number of the queue pair that the initiator is to talk to, or 0. */
static uint32_t answer(struct target *target, const struct request *request) {
    struct slot *slot = target->slots;
    uint32_t sought = request->is_leaving ? request->qp_num : 0;
    while (slot->initiator != sought)
        if (++slot == target->slots + SLOTS) return 0;
    if (!request->is_leaving && request->dc_key == target->dc_key) {
        struct ibv_qp_attr rtr = target->rtr;
        rtr.ah_attr.grh.dgid = request->gid;
        rtr.dest_qp_num = request->qp_num;
        rtr.max_dest_rd_atomic = 1;
        int rc_mask = TO_RTR | IBV_QP_DEST_QPN | IBV_QP_RQ_PSN | IBV_QP_MAX_DEST_RD_ATOMIC;
        *slot = (struct slot){request->qp_num, create_rc(&target->public)};
        if (slot->qp && VERB(ibv_modify_qp)(slot->qp, &target->init, TO_INIT) == 0 &&
            VERB(ibv_modify_qp)(slot->qp, &rtr, rc_mask) == 0)
            return slot->qp->qp_num;
    }
    vacate(slot);
    return 0;
}

static void *serve(void *self) {
    struct target *target = self;
    for (;;) {
        struct request request;
        struct sockaddr_un from;
        socklen_t size = sizeof from;
        ssize_t count = recvfrom(target->socket, &request, sizeof request, 0, &from, &size);
        if (count == 0) return NULL; /* The target is being destroyed. */
        if (count != sizeof request) continue;
        uint32_t qp_num = answer(target, &request);
        sendto(target->socket, &qp_num, sizeof qp_num, MSG_DONTWAIT, &from, size);
    }
}

static int start_serving(struct target *target, const union ibv_gid *gid) {
    struct sockaddr_un address = {AF_UNIX, ""};
    char *end = address.sun_path + 1;
    end += sprintf(end, "mlx5-standin/");
    for (int n = 0; n < 16; n++) end += sprintf(end, "%02x", gid->raw[n]);
    end += sprintf(end, "/%u", target->holder->qp_num);
    if ((target->socket = socket(AF_UNIX, SOCK_DGRAM | SOCK_CLOEXEC, 0)) < 0) return errno;
    int number = bind(target->socket, &address, end - (char *)&address)
                     ? errno
                     : pthread_create(&target->thread, NULL, serve, target);
    if (number) close(target->socket);
    return number;
}

/* Targets. No other queue pair here has the driver's own type. */

struct ibv_qp *mlx5dv_create_qp(struct ibv_context *context, struct ibv_qp_init_attr_ex *shape,
                                struct mlx5dv_qp_init_attr *vendor) {
    if (!is_listed("STANDIN_DEVICES", context)) {
        void *real = dlvsym(dlopen("libmlx5.so.1", RTLD_NOW), "mlx5dv_create_qp", "MLX5_1.3");
        return ((typeof(&mlx5dv_create_qp))real)(context, shape, vendor);
    }
    bool is_target = shape->qp_type == IBV_QPT_DRIVER && vendor &&
                     vendor->comp_mask == MLX5DV_QP_INIT_ATTR_MASK_DC &&
                     vendor->dc_init_attr.dc_type == MLX5DV_DCTYPE_DCT;
    bool has_queues = shape->srq && shape->recv_cq;
    if (!is_target || !has_queues || shape->comp_mask != IBV_QP_INIT_ATTR_PD || !shape->pd)
        return fail(EINVAL);
    if (is_listed("STANDIN_NO_LAG_DCT", context)) return fail(EOPNOTSUPP);

    struct target *target = calloc(1, sizeof *target);
    if (!target) return NULL;
    target->public = (struct ibv_qp){
        .context = context, .pd = shape->pd, .send_cq = shape->send_cq, .recv_cq = shape->recv_cq,
        .srq = shape->srq, .qp_type = IBV_QPT_DRIVER};
    standin.dc_key = target->dc_key = vendor->dc_init_attr.dct_access_key;
    target->holder = create_rc(&target->public);
    if (target->holder) return &target->public;
    free(target);
    return NULL;
}

static int to_init(struct target *target, struct ibv_qp_attr *given, int mask) {
    if (target->public.state != IBV_QPS_RESET || mask != TO_INIT) return EINVAL;
    standin.init = target->init = *given;
    return VERB(ibv_modify_qp)(target->holder, given, mask); /* It checks the port. */
}

static int to_rtr(struct target *target, struct ibv_qp_attr *given, int mask) {
    struct ibv_context *context = target->public.context;
    struct ibv_ah_attr *path = &given->ah_attr;
    struct ibv_port_attr port;
    union ibv_gid gid;
    if (target->public.state != IBV_QPS_INIT || mask != TO_RTR) return EINVAL;
    if (path->port_num != target->init.port_num || ibv_query_port(context, path->port_num, &port))
        return EINVAL;
    /* RoCE has no addresses but GIDs. */
    if (!path->is_global || ibv_query_gid(context, path->port_num, path->grh.sgid_index, &gid))
        return EINVAL;
    if (given->path_mtu < IBV_MTU_256 || given->path_mtu > port.active_mtu) return EINVAL;
    standin.rtr = target->rtr = *given;
    int number = start_serving(target, &gid);
    if (number == 0) target->public.qp_num = target->holder->qp_num; /* Not before now. */
    return number;
}

int ibv_modify_qp(struct ibv_qp *qp, struct ibv_qp_attr *given, int mask) {
    if (qp->qp_type != IBV_QPT_DRIVER) return VERB(ibv_modify_qp)(qp, given, mask);
    int number = EINVAL; /* A target never sends, so it has no later state. */
    if (given->qp_state == IBV_QPS_INIT) number = to_init((struct target *)qp, given, mask);
    if (given->qp_state == IBV_QPS_RTR) number = to_rtr((struct target *)qp, given, mask);
    if (number == 0) qp->state = given->qp_state;
    return errno = number;
}

int ibv_destroy_qp(struct ibv_qp *qp) {
    if (qp->qp_type != IBV_QPT_DRIVER) return VERB(ibv_destroy_qp)(qp);
    struct target *target = (struct target *)qp;
    if (qp->state == IBV_QPS_RTR) {
        shutdown(target->socket, SHUT_RDWR);
        pthread_join(target->thread, NULL);
        close(target->socket);
    }
    for (int n = 0; n < SLOTS; n++) vacate(&target->slots[n]);
    int number = VERB(ibv_destroy_qp)(target->holder);
    free(target);
    return number;
}
