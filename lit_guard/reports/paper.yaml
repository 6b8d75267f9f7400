# Accuracies reported by Zhang and Zitnik, "GNNGuard: Defending Graph Neural Networks against Adversarial
# Attacks", NeurIPS 2020. Each is the mean of five runs.
format: 1
same_attacks: {PublishedMettack: Mettack, DeepRobustMetattack: Mettack}
# A result that has one of these keys with another value is another experiment.
settings:
  data.full: false
  data.houses: 100
  data.attack.variant: self
  data.attack.num_flips: null
  data.attack.targets: null
  model.hidden_channels: 16
  model.num_layers: 2
  model.defense.similarity: cosine
  model.defense.floor: 0.1
  model.defense.stay_dropped: true
  model.defense.weighting: true
  model.defense.pruning: true
  model.defense.threshold: 0.5
  model.defense.memory: true
  model.defense.bare: false
settings_on:
  Houses: {model.defense.similarity: graphlets}
ablations:
  without pruning: {model.defense.pruning: false}
  without memory: {model.defense.memory: false}
tables:
  - attack: none
    columns: [none, GNNGuard]
    thousandths:
      Cora:
        GCN: [826, 817]
        GAT: [827, 829]
        GIN: [831, 832]
        JKNet: [834, 829]
        GraphSAINT: [821, 819]
      Citeseer:
        GCN: [721, 716]
        GAT: [718, 719]
        GIN: [725, 726]
        JKNet: [724, 727]
        GraphSAINT: [716, 721]
      Arxiv:
        GCN: [667, 683]
        GAT: [669, 674]
        GIN: [661, 671]
        JKNet: [678, 682]
        GraphSAINT: [683, 669]
      DiseasePathways:
        GCN: [682, 681]
        GAT: [714, 717]
        GIN: [719, 716]
        JKNet: [726, 731]
        GraphSAINT: [739, 727]
  - attack: none
    columns: [none]
    thousandths:
      Houses:
        GCN: [834]
        GAT: [851]
        GIN: [891]
        JKNet: [889]
        GraphSAINT: [876]
  - attack: Mettack
    rate: 0.05
    columns: [none, GNNGuard]
    thousandths:
      Cora:
        GCN: [771, 776]
  - attack: Mettack
    rate: 0.1
    columns: [none, GNNGuard]
    thousandths:
      Cora:
        GCN: [716, 749]
  - attack: Mettack
    rate: 0.15
    columns: [none, GNNGuard]
    thousandths:
      Cora:
        GCN: [651, 739]
  - attack: Mettack
    rate: 0.2
    columns: [none, Jaccard, SVD, RobustGCN, GNNGuard]
    thousandths:
      Cora:
        GCN: [578, 684, 678, 571, 714]
        GAT: [566, 691, 681, 571, 718]
        GIN: [588, 702, 692, 571, 722]
        JKNet: [615, 726, 683, 571, 713]
        GraphSAINT: [657, 617, 647, 659, 705]
      Citeseer:
        GCN: [601, 646, 668, 583, 681]
        GAT: [676, 667, 680, 583, 699]
        GIN: [565, 638, 615, 583, 711]
        JKNet: [574, 647, 679, 583, 698]
        GraphSAINT: [628, 596, 652, 637, 659]
      Arxiv:
        GCN: [410, 409, 413, 436, 444]
        GAT: [420, 428, 433, 436, 432]
        GIN: [424, 459, 459, 436, 486]
        JKNet: [433, 419, 443, 436, 457]
        GraphSAINT: [394, 428, 533, 563, 583]
      DiseasePathways:
        GCN: [487, 513, 493, 528, 539]
        GAT: [519, 548, 534, 528, 566]
        GIN: [537, 559, 513, 528, 571]
        JKNet: [486, 537, 541, 528, 587]
        GraphSAINT: [473, 572, 524, 499, 537]
  - attack: Mettack
    rate: 0.25
    columns: [none, GNNGuard]
    thousandths:
      Cora:
        GCN: [531, 729]
  - attack: NettackDirect
    columns: [none, Jaccard, SVD, RobustGCN, GNNGuard]
    thousandths:
      Cora:
        GCN: [250, 525, 475, 215, 705]
        GAT: [245, 295, 365, 215, 625]
        GIN: [270, 375, 375, 215, 645]
        JKNet: [305, 445, 425, 215, 690]
        GraphSAINT: [225, 535, 460, 235, 695]
      Citeseer:
        GCN: [175, 435, 615, 230, 720]
        GAT: [265, 575, 575, 230, 765]
        GIN: [285, 570, 570, 230, 755]
        JKNet: [275, 615, 610, 230, 775]
        GraphSAINT: [195, 470, 395, 350, 770]
      Arxiv:
        GCN: [235, 305, 370, 245, 425]
        GAT: [210, 355, 445, 245, 520]
        GIN: [315, 425, 475, 245, 640]
        JKNet: [335, 375, 325, 245, 635]
        GraphSAINT: [245, 365, 315, 245, 375]
      DiseasePathways:
        GCN: [215, 340, 395, 315, 430]
        GAT: [205, 320, 335, 315, 445]
        GIN: [245, 410, 405, 315, 460]
        JKNet: [220, 335, 360, 315, 450]
        GraphSAINT: [205, 315, 330, 295, 485]
  - attack: NettackDirect
    columns: [without pruning, without memory]
    thousandths:
      Arxiv:
        GCN: [350, 405]
        GAT: [315, 475]
        GIN: [540, 610]
        JKNet: [565, 625]
        GraphSAINT: [305, 360]
  - attack: NettackDirect
    columns: [none, SVD, RobustGCN, GNNGuard]
    thousandths:
      Houses:
        GCN: [385, 595, 525, 715]
        GAT: [325, 635, 575, 770]
        GIN: [450, 650, 575, 775]
        JKNet: [425, 640, 575, 735]
        GraphSAINT: [415, 625, 575, 755]
  - attack: NettackInfluence
    columns: [none, Jaccard, SVD, RobustGCN, GNNGuard]
    thousandths:
      Cora:
        GCN: [410, 520, 425, 605, 665]
        GAT: [425, 550, 450, 605, 635]
        GIN: [525, 635, 615, 605, 775]
        JKNet: [525, 665, 625, 605, 755]
        GraphSAINT: [405, 495, 395, 610, 645]
      Citeseer:
        GCN: [435, 675, 615, 575, 745]
        GAT: [510, 675, 615, 575, 815]
        GIN: [480, 675, 630, 575, 845]
        JKNet: [485, 675, 610, 575, 865]
        GraphSAINT: [460, 665, 605, 590, 735]
      Arxiv:
        GCN: [545, 615, 445, 620, 725]
        GAT: [635, 525, 505, 620, 675]
        GIN: [570, 605, 525, 620, 710]
        JKNet: [545, 580, 475, 620, 720]
        GraphSAINT: [525, 595, 570, 615, 705]
      DiseasePathways:
        GCN: [475, 550, 460, 565, 655]
        GAT: [470, 540, 570, 565, 645]
        GIN: [505, 585, 605, 565, 695]
        JKNet: [495, 635, 590, 565, 685]
        GraphSAINT: [435, 615, 575, 645, 675]
