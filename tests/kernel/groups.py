"""Programs that send to a multicast group or join it, as any program does."""

import errno
import socket
import struct
from contextlib import suppress
from itertools import count

from etxd.linux.multicast.local import join_group
from etxd.protocol.addresses import address_of
from tests.kernel.rig import eventually, family_of

GROUP, GROUP6 = "239.2.3.1", "ff05::1:3"
CARRY = 'multicast = ["239.0.0.0/8", "224.0.0.251"]'
CARRY6 = 'ipv6 = true\nmulticast = ["239.0.0.0/8", "ff05::/16", "ff02::fb"]'
PORT = 6969
IP_MTU_DISCOVER, IP_PMTUDISC_DO = 10, 2
_marks = count()


class Member:
    def __init__(self, box, group=GROUP, interface=None):
        self.box, self._received = box, []
        index = box.call(socket.if_nametoindex, interface) if interface else 0
        family = family_of(group)
        self.socket = box.socket(family=family)
        self.socket.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
        self.socket.bind((group, PORT, 0, index) if ":" in group else (group, PORT))
        eventually(lambda: self._joins(index, group), "a route for the group")
        self.socket.setblocking(False)

    def _joins(self, index, group):
        """With no interface named, the kernel needs the route that a starting daemon adds."""
        try:
            join_group(self.socket, index, address_of(group))
        except OSError as error:
            if error.errno != errno.ENODEV:
                raise
            return False
        return True

    @property
    def received(self):
        with suppress(BlockingIOError):
            while True:
                self._received.append(self.socket.recv(65535))
        return self._received

    def leave(self):
        self.socket.close()


class Sender:
    """Its TTL is the default, which is 1."""

    def __init__(self, box, group=GROUP, interface=None):
        self.socket, self._target = box.socket(family=family_of(group)), (group, PORT)
        if interface:
            choice = struct.pack("8xi", box.call(socket.if_nametoindex, interface))
            self.socket.setsockopt(socket.IPPROTO_IP, socket.IP_MULTICAST_IF, choice)

    def send(self, *payloads):
        for payload in payloads:
            self.socket.sendto(payload, self._target)

    def reaches(self, *members):
        """Wait until one datagram has come to all of them."""
        sent = []

        def has_come():
            done = any(all(mark in each.received for each in members) for mark in sent[-3:])
            sent.append(b"mark %d" % next(_marks))
            self.send(sent[-1])
            return done

        eventually(has_come, "the group's members")

    def delivers_once(self, members, *payloads):
        self.reaches(*members)
        before = [len(each.received) for each in members]
        self.send(*payloads)
        self.reaches(*members)
        for member, start in zip(members, before, strict=True):
            got = [each for each in member.received[start:] if not each.startswith(b"mark")]
            assert sorted(got) == sorted(payloads), member.box.name


def group_at(box, group=GROUP):
    return next((each for each in box.ask("groups") if each["group"] == group), {})
