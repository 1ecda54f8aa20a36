apiVersion: v2
name: regent
description: A group of Regent servers that replaces its primary and loses no acknowledged write
version: 0.2.0
appVersion: 0.2.0
kubeVersion: ">= 1.21.0-0"
