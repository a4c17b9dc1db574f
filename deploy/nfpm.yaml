# scripts/package sets the variables, and runs nfpm in a folder laid out as the tarball is.
name: gwproxy
arch: ${ARCH}
version: ${VERSION}
version_schema: none
maintainer: ${MAINTAINER}
section: net
priority: optional
description: |
  transparent query-caching proxy for Gnutella
  Runs on a Linux gateway, takes over the Gnutella connections that cross it,
  and answers repeated searches from a cache. All else crosses untouched.

contents:
  - {src: gwproxy, dst: /usr/bin/gwproxy}
  - {src: gwproxy.toml, dst: /etc/gwproxy/gwproxy.toml, type: config|noreplace}
  - {src: ../needrestart.conf, dst: /etc/needrestart/conf.d/gwproxy.conf, type: config|noreplace}
  - {src: gwproxy.sysusers, dst: /usr/lib/sysusers.d/gwproxy.conf}
  - {src: ../gwproxy.8.gz, dst: /usr/share/man/man8/gwproxy.8.gz}
  - {src: completions/gwproxy.bash, dst: /usr/share/bash-completion/completions/gwproxy}
  - {src: completions/gwproxy.fish, dst: /usr/share/fish/vendor_completions.d/gwproxy.fish}
  - {src: README.md, dst: /usr/share/doc/gwproxy/README.md}
  - {src: CONTRIBUTING.md, dst: /usr/share/doc/gwproxy/CONTRIBUTING.md}
  - {src: docs, dst: /usr/share/doc/gwproxy/docs, type: tree}
  - {src: alerts.yml, dst: /usr/share/doc/gwproxy/alerts.yml}
  - {src: grafana-dashboard.json, dst: /usr/share/doc/gwproxy/grafana-dashboard.json}

  - {packager: deb, src: gwproxy.service, dst: /lib/systemd/system/gwproxy.service}
  - {packager: deb, src: completions/gwproxy.zsh, dst: /usr/share/zsh/vendor-completions/_gwproxy}
  - {packager: deb, src: ../copyright, dst: /usr/share/doc/gwproxy/copyright}
  - {packager: deb, src: ../changelog.gz, dst: /usr/share/doc/gwproxy/changelog.gz}
  - {packager: deb, src: ../debian/lintian-overrides, dst: /usr/share/lintian/overrides/gwproxy}

  - {packager: rpm, src: gwproxy.service, dst: /usr/lib/systemd/system/gwproxy.service}
  - {packager: rpm, src: completions/gwproxy.zsh, dst: /usr/share/zsh/site-functions/_gwproxy}
  - {packager: rpm, src: THIRD-PARTY-LICENCES, dst: /usr/share/licenses/gwproxy/THIRD-PARTY-LICENCES, type: licence}
  - {packager: rpm, dst: /etc/gwproxy, type: dir}
  - {packager: rpm, dst: /usr/share/doc/gwproxy, type: dir}
  - {packager: rpm, dst: /usr/share/licenses/gwproxy, type: dir}

overrides:
  deb:
    depends: [iptables, passwd]
    scripts: {postinstall: ../debian/postinst, preremove: ../debian/prerm, postremove: ../debian/postrm}
  rpm:
    depends: [iptables, /usr/sbin/useradd]
    scripts: {postinstall: ../rpm/post, preremove: ../rpm/preun, postremove: ../rpm/postun}
rpm:
  buildhost: localhost
