# Runs in the virtual machine: a kernel that lacks modules, then 802.11s radios in a line, a - b - c.
# Each thing that it sees is a line "KEY VALUE" on stdout.
set -eu
cd /run
until_true() { for _ in $(seq 300); do "$@" >/dev/null 2>&1 && return; sleep 0.5; done; return 1; }
doctor() { key=$1; shift; echo "$key $("$@" --json | tr -d '\n')"; }
trap 'tail -n 20 /run/*.log >&2' EXIT

without() { mkdir -p /run/modprobe.d; echo "install $1 /bin/false" >/run/modprobe.d/without.conf; }
without nfnetlink
doctor no_nfnetlink etxd doctor absent0
echo "no_nfnetlink_run $(etxd run absent0 2>&1)"
without nft_ct
doctor no_nft_ct etxd doctor absent0
rm /run/modprobe.d/without.conf

modprobe mac80211_hwsim radios=4
number=0
for node in a b c; do
    ip netns add $node
    iw phy phy$number set netns name $node
    ip netns exec $node sh -ec "
        iw dev wlan$number set type mp
        ip link set wlan$number name mesh0 up
        ip address add 10.0.0.$((number + 1))/24 dev mesh0"
    number=$((number + 1))
done
# A mask: radios with any bit in common hear each other.
for pair in 0:1 1:3 2:2; do echo "${pair#*:}" >"/sys/kernel/debug/ieee80211/phy${pair%:*}/hwsim/group"; done
for node in a b c; do ip netns exec $node iw dev mesh0 mesh join test freq 2412; done
until_true ip netns exec a ping -c1 -W1 10.0.0.3
echo "two_hops_pass_for_one yes"

ip netns exec b iw dev mesh0 set mesh_param mesh_power_mode=light
ip netns exec b etxd run mesh0 >b.log 2>&1 &
until_true grep 'saves power' b.log
echo "logged $(grep -m1 mesh_fwding b.log)"
doctor planted ip netns exec b etxd doctor | tee planted
grep -o 'iw dev [^"]*' planted | ip netns exec b sh -e
doctor mended ip netns exec b etxd doctor
ip -n a neighbour flush dev mesh0
ip netns exec a ping -c2 -W1 10.0.0.3 >/dev/null || echo "two_hops_are_two yes"

iw dev wlan3 set power_save on
doctor station etxd doctor wlan3
