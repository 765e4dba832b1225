# shellcheck shell=bash disable=SC2154
# Sourced by the checks that build: buildah with no engine and no registry. Needs root.
export BUILDAH_ISOLATION=chroot
user=54321

buildah() {
    command buildah --storage-driver vfs --root "$scratch/storage" --runroot "$scratch/run" "$@"
}

# Makes the image "base": a minimal Debian 12 that reaches packages as this host does.
# BASE_ROOT names a folder in which to keep the debootstrap tree between runs.
make_base() {
    local root=${BASE_ROOT:-$scratch/debian} mirror container bundle=/etc/ssl/host-bundle.crt
    if [[ ! -d $root ]]; then
        # shellcheck disable=SC2016
        mirror=$(apt-get indextargets --format '$(REPO_URI)' 'Label: Debian' | sed -n 1p)
        debootstrap --variant=minbase --include=ca-certificates bookworm "$root" ${mirror:+"$mirror"}
    fi
    container=$(buildah from scratch)
    buildah copy --quiet "$container" "$root" /
    buildah copy --quiet "$container" /etc/apt/apt.conf.d /etc/apt/apt.conf.d
    buildah copy --quiet "$container" /etc/ssl/certs/ca-certificates.crt $bundle
    buildah config --env SSL_CERT_FILE=$bundle --env PIP_CERT=$bundle \
        --env PATH=/usr/sbin:/usr/bin:/sbin:/bin "$container"
    buildah commit --quiet --rm "$container" base
}

# confined ROOT [NAME=VALUE...] COMMAND...: as a user with no account, on a read-only root, with no
# network and no other variable. Only /tmp and /data, which is $scratch/data, can be written.
confined() {
    install -d -o $user "$scratch/data"
    mkdir -p "$1/data"
    # shellcheck disable=SC2016
    unshare --mount --net --pid --fork sh -ec '
        user=$1 data=$2 root=$3
        shift 3
        mount --bind "$root" "$root"
        mount -o remount,bind,ro "$root"
        mount --rbind /dev "$root/dev"
        mount -t proc proc "$root/proc"
        mount -t tmpfs -o size=64m tmpfs "$root/tmp"
        mount --bind "$data" "$root/data"
        exec chroot --userspec "$user:$user" "$root" /usr/bin/env -i "$@"
    ' sh $user "$scratch/data" "$@"
}
