"""Ceph RGW on the smallest cluster that works: one monitor, and one OSD kept in memory."""

import re
import uuid

from interop.servers.site import ACCESS_KEY, HOST, SECRET_KEY, free_port

_CONFIGURATION = """\
[global]
fsid = {fsid}
mon host = {monitor}
public addr = {host}
cluster addr = {host}
auth cluster required = none
auth service required = none
auth client required = none
ms mon client mode = crc
run dir = {folder}
crash dir = {folder}
admin socket =
log file =
mon cluster log file = /dev/null
mon data = {folder}/mon
mon data avail crit = 0
osd data = {folder}/osd
osd objectstore = memstore
memstore device bytes = 17179869184
osd crush chooseleaf type = 0
osd pool default size = 1
osd pool default pg num = 1
osd pool default pgp num = 1
osd pool default pg autoscale mode = off
paxos propose interval = 0.05
rgw data = {folder}/rgw
rgw frontends = beast endpoint={host}:{http} ssl_endpoint={host}:{https} {tls}
"""


def start(site):
    fsid, osd_id = uuid.uuid4(), uuid.uuid4()
    monitor = f"[v2:{HOST}:{free_port()}]"
    configuration = site.folder / "ceph.conf"
    configuration.write_text(
        _CONFIGURATION.format(
            fsid=fsid,
            monitor=monitor,
            host=HOST,
            folder=site.folder,
            http=site.http_port,
            https=site.https_port,
            tls=f"ssl_certificate={site.certificate.chain} ssl_private_key={site.certificate.key}",
        )
    )
    site.environment["CEPH_CONF"] = str(configuration)
    for name in ("mon", "osd", "rgw"):
        site.subfolder(name)

    site.run("monmaptool", "--create", "--fsid", fsid, "--addv", "a", monitor, "monmap")
    site.run("ceph-mon", "--id", "a", "--mkfs", "--monmap", "monmap")
    site.start("ceph-mon", "--id", "a", "-f")
    site.run("ceph", "osd", "new", osd_id)
    site.run("ceph-osd", "--id", "0", "--mkfs", "--osd-uuid", osd_id)
    site.start("ceph-osd", "--id", "0", "-f")
    keys = [f"--access-key={ACCESS_KEY}", f"--secret-key={SECRET_KEY}"]
    site.run("radosgw-admin", "user", "create", "--uid=interop", "--display-name=interop", *keys)
    site.start("radosgw", "-f")
    return re.search(r"version (\S+)", site.run("radosgw", "--version"))[1]
