#!/bin/sh
# Makes an authority of your own, unless the present folder has one, and a broker's certificate.
# Stations get ca.crt, the broker gets broker.crt and broker.key, and ca.key stays with you.
set -eu
host=${1:?"give the name or IPv4 address by which stations reach the broker"}
case $host in
*[!0-9.]*) name=DNS:$host ;;
*) name=IP:$host ;;
esac

certificate() {
    openssl req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -noenc -days 3650 "$@"
}

[ -e ca.key ] || certificate -keyout ca.key -out ca.crt -subj "/CN=mca-daq authority" \
    -addext "keyUsage=critical,keyCertSign,cRLSign"
certificate -keyout broker.key -out broker.crt -subj "/CN=mca-daq broker" -CA ca.crt -CAkey ca.key \
    -addext "basicConstraints=CA:FALSE" -addext "extendedKeyUsage=serverAuth" \
    -addext "subjectAltName=$name"
