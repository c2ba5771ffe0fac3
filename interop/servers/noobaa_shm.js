// A preload that stands in for NooBaa's native cuObject server and serves s3rdma's `shm` token.
// All of NooBaa's JavaScript for RDMA requests then runs unchanged, with no hardware.
// This is shared memory, not RDMA.
'use strict';

const fs = require('node:fs');
const path = require('node:path');

const TOKEN = /^([0-9a-f]{16}):([0-9a-f]{8}):([0-9a-f]{8}):0000:([0-9a-f]{6}):0:([0-9a-f]{32})$/;
const O_PATH = 0o10000000; // Node has no name for it.

function openWindow(token, flags) {
    const fields = TOKEN.exec(token);
    if (!fields) throw new Error('not an shm token');
    const [start, size, pid, fd] = fields.slice(1, 5).map(hex => parseInt(hex, 16));
    // O_PATH holds the file without opening it, until it is known to be the client's memfd.
    const handle = fs.openSync(`/proc/${pid}/fd/${fd}`, O_PATH);
    try {
        const held = `/proc/self/fd/${handle}`;
        const status = fs.fstatSync(handle);
        if (fs.readlinkSync(held) !== `/memfd:s3rdma-${fields[5]} (deleted)` || status.nlink) {
            throw new Error('not an s3rdma memfd');
        }
        if (start + size > status.size) throw new Error('the window is past the end');
        return { fd: fs.openSync(held, flags), start, size };
    } finally {
        fs.closeSync(handle);
    }
}

function move(operation, token, offset, bytes) {
    const isGet = operation === 'GET';
    const window = openWindow(token, isGet ? 'r+' : 'r');
    try {
        if (offset + bytes.length > window.size) throw new Error('outside the window');
        const copy = isGet ? fs.writeSync : fs.readSync;
        return copy(window.fd, bytes, 0, bytes.length, window.start + offset);
    } finally {
        fs.closeSync(window.fd);
    }
}

class ShmServer {
    register_buffer() {} // Plain reads and writes need no registration.

    async rdma(operation, _key, token, clientOffset, buffer, bufferOffset, size) {
        try {
            const bytes = buffer.subarray(bufferOffset, bufferOffset + size);
            return move(operation, token, clientOffset, bytes);
        } catch (error) {
            // Without its code, which NooBaa would take for the object's: ENOENT becomes a 404.
            throw new Error(`shm ${operation} failed: ${error.message}`);
        }
    }
}

// NooBaa runs from its checkout, and will get this same module from Node's cache.
require(path.resolve('build/Release/nb_native.node')).CuObjServerNapi = ShmServer;
